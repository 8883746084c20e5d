//! What bash offers at a tab.

use crate::harness::*;

#[test]
fn bash_completes_options_datasets_and_snapshots() {
    let sandbox = Sandbox::mounted();
    let prepare = "mkdir mnt/lawn; oncefs dataset create mnt/laptop
        oncefs snapshot create mnt monday; oncefs snapshot create mnt 12:30; oncefs snapshot create mnt/laptop morning";
    succeed(&mut sandbox.session(prepare));
    let script = r#"eval "$(oncefs completions bash)"
        COMP_LINE="oncefs $*"; COMP_POINT=${#COMP_LINE}
        COMP_WORDS=($(sed 's/[=:]/ & /g' <<< "$COMP_LINE")); COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
        _oncefs oncefs "${COMP_LINE##*[ =:]}"
        echo "${COMPREPLY[@]}""#;
    std::fs::write(sandbox.outside("tab"), script).unwrap();
    for (line, offered) in [
        ("snap", "snapshot"),
        ("gc mnt --rec", "--recompress"),
        ("stats mnt/law", "mnt/lawn"),
        ("mount store mnt -o ro,all", "ro,allow_other"),
        ("mount store mnt -o size=1g,nosy", "1g,nosymfollow"),
        ("snapshot delete mnt 12:", "30"),
        (r"snapshot delete mnt 'm\on'", "monday"),
        ("dataset set mnt/la", "mnt/laptop"),
        ("snapshot delete mnt mo", "monday"),
        ("snapshot diff --json mnt/laptop morning mo", "morning"),
        ("snapshot rollback mnt/laptop/gone mo", "morning"),
    ] {
        assert_eq!(succeed(&mut sandbox.session(&format!("bash tab {line}"))).trim_end(), offered, "{line}");
    }
}
