# shellcheck shell=bash
# Asks oncefs what could stand at the cursor.
_oncefs() {
    local line=${COMP_LINE:0:COMP_POINT} words=() word
    # bash has cut the words at each = and : too. What no space parts is joined again.
    for word in "${COMP_WORDS[@]:0:COMP_CWORD}"; do
        [[ $line == [[:space:]]* || ${#words[@]} == 0 ]] && words+=("")
        words[-1]+=$word line=${line#*"$word"}
    done
    [[ $line == [[:space:]]* ]] && words+=("")
    words[-1]+=${line#"${line%%[![:space:]]*}"}

    # It replaces only $2, the end of the last word.
    local kept=${words[-1]%"$2"}
    [[ $kept == *[=:] ]] || kept='' words[-1]=$2
    words[-1]=${words[-1]//\\/}
    mapfile -t COMPREPLY < <(_CLAP_COMPLETE_INDEX=$((${#words[@]} - 1)) ONCEFS_COMPLETE=bash oncefs -- "${words[@]}")
    COMPREPLY=("${COMPREPLY[@]#"$kept"}")
    if [[ ${COMPREPLY-} == *= ]]; then
        compopt -o nospace +o filenames
    elif [[ ${COMPREPLY-} == */ ]]; then
        compopt -o nospace
    fi 2>/dev/null
    # bash adds the slash of a folder itself.
    COMPREPLY=("${COMPREPLY[@]%/}")
}
complete -o bashdefault -o filenames -o nosort -F _oncefs oncefs
