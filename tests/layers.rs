//! The rules of `docs/design.md` on who may use whom, held against the source.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// From the top. Any module of the crate that is not here may be used by all, and uses none of these.
const LAYERS: [&str; 12] = [
    "cli", "fuse", "fs", "upkeep", "analyze", "volume", "ingest", "blocks", "meta", "remote", "store",
    "chunker",
];

/// The modules that all may use and that still name a layer: a store's settings include its chunker.
const EXCEPTIONS: [(&str, &str); 1] = [("settings", "chunker")];

struct Source {
    /// Below `src`.
    path: PathBuf,
    /// Without comments, and without the tests at its end.
    code: String,
}

impl Source {
    fn module(&self) -> &str {
        Path::new(self.path.iter().next().unwrap()).file_stem().unwrap().to_str().unwrap()
    }

    /// The first name of each path that follows `prefix`, in braces too.
    fn names_after(&self, prefix: &str) -> BTreeSet<&str> {
        let mut names = BTreeSet::new();
        for rest in self.code.split(prefix).skip(1) {
            let paths = rest.strip_prefix('{').map_or(rest, |group| group.split(';').next().unwrap());
            let count = if rest.starts_with('{') { usize::MAX } else { 1 };
            names.extend(paths.split(',').take(count).map(first_name));
        }
        names
    }
}

fn first_name(path: &str) -> &str {
    path.trim_start().split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap()
}

fn sources() -> Vec<Source> {
    let top = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let is_product = |path: &Path| {
        let is_of_tests = path.iter().any(|part| part.to_str().unwrap().starts_with("test"));
        path.extension().is_some_and(|it| it == "rs") && !is_of_tests && path != Path::new("lib.rs")
    };
    let read = |path: PathBuf| {
        let text = fs::read_to_string(top.join(&path)).unwrap();
        let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
        let code = lines.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n");
        Source { path, code }
    };
    let paths = walkdir::WalkDir::new(&top).into_iter().map(|it| it.unwrap().into_path());
    let paths = paths.map(|path| path.strip_prefix(&top).unwrap().to_owned());
    let sources: Vec<Source> = paths.filter(|path| is_product(path)).map(read).collect();
    assert!(LAYERS.iter().all(|layer| sources.iter().any(|source| source.module() == *layer)));
    sources
}

#[test]
fn calls_only_go_down() {
    let depth = |module: &str| LAYERS.iter().position(|layer| *layer == module).unwrap_or(LAYERS.len());
    let mut upwards = Vec::new();
    for source in sources() {
        let module = source.module();
        assert!(
            depth(module) < LAYERS.len() || source.path.iter().count() == 1,
            "{module} is no known layer"
        );
        for used in source.names_after("crate::") {
            if depth(used) < depth(module) && !EXCEPTIONS.contains(&(module, used)) {
                upwards.push(format!("{} uses {used}", source.path.display()));
            }
        }
    }
    assert!(upwards.is_empty(), "{upwards:#?}");
}

#[test]
fn sqlite_and_fuser_stay_in_their_layers() {
    for source in sources() {
        let (module, path) = (source.module(), source.path.display());
        assert!(["meta", "error"].contains(&module) || !source.code.contains("rusqlite::"), "{path}");
        assert!(module == "fuse" || !source.code.contains("fuser::"), "{path}");
    }
}

/// The simulator replays a seed only if all of this comes through `host`.
#[test]
fn clocks_randomness_threads_and_locks_are_handed_in() {
    let free = ["cli", "fuse", "analyze", "chunker", "host.rs", "allocator.rs", "remote"];
    // Nothing takes a lock of `host` while it holds one of these.
    let with_plain_locks = ["meta/vfs", "meta/backup", "meta/plans.rs", "store/reserve.rs", "store/disk.rs"];
    let forbidden = [
        "Instant::now",
        "SystemTime::now",
        ".elapsed()",
        "getrandom",
        "available_parallelism",
        "thread::sleep",
        "thread::spawn",
        "unixepoch",
    ];
    for Source { path, code } in sources() {
        if !free.iter().any(|free| path.starts_with(free)) {
            assert_eq!(forbidden.iter().find(|name| code.contains(*name)), None, "{path:?}");
            let may_lock = with_plain_locks.iter().any(|plain| path.starts_with(plain));
            assert!(may_lock || !code.contains("parking_lot"), "{path:?}");
        }
    }
}

/// A folder counts as one file among its neighbours. What its `mod.rs` offers, all in it may use.
#[test]
fn no_files_import_each_other() {
    let mut imports = BTreeMap::<PathBuf, BTreeSet<PathBuf>>::new();
    for source in sources() {
        let file = source.path.with_extension("");
        let mut this = if file.ends_with("mod") { file.parent().unwrap() } else { &file };
        for prefix in ["use super::", "use super::super::"] {
            let Some(folder) = this.parent() else { break };
            let used = source.names_after(prefix).into_iter().map(|name| folder.join(name));
            imports.entry(this.to_owned()).or_default().extend(used);
            this = folder;
        }
    }
    assert!(imports[Path::new("fs/rename")].contains(Path::new("fs/directories")));
    // What is left, once all that imports nothing or that nothing imports is taken away, lies on a cycle.
    loop {
        let before = imports.clone();
        let is_imported = |file: &PathBuf| before.values().any(|used| used.contains(file));
        imports.retain(|file, used| is_imported(file) && used.iter().any(|it| before.contains_key(it)));
        if imports.len() == before.len() {
            break;
        }
    }
    assert!(imports.is_empty(), "these import each other: {:#?}", imports.keys());
}
