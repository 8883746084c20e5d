//! A store and a mount point in a temporary folder, with a time limit and a guard that unmounts.

use std::ffi::OsStr;
use std::fmt::Debug;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use rustix::mount::UnmountFlags;
use rustix::process::{Pid, Signal};
use rustix::thread::UnshareFlags;
use serde_json::Value;
use tempfile::TempDir;

pub const MIB: usize = 1 << 20;
pub const NOBODY: u32 = 65534;
/// Names another `oncefs` to test, for a user who cannot reach the one that Cargo built.
pub const PROGRAM_VARIABLE: &str = "ONCEFS_TEST_PROGRAM";
const TIME_LIMIT: Duration = Duration::from_secs(300);
const PATIENCE: Duration = Duration::from_secs(60);

/// Each sandbox holds it, so a test must have only one at a time.
static TESTS: RwLock<()> = RwLock::new(());

pub struct Sandbox {
    pub store: PathBuf,
    pub point: PathBuf,
    pub program: PathBuf,
    /// Who runs the commands, if not the user of the tests.
    user: Option<u32>,
    folder: TempDir,
    _watchdog: mpsc::Sender<()>,
    _turn: Box<dyn Sync>,
}

impl Sandbox {
    /// Neither the store nor the mount point exists yet.
    pub fn new() -> Self {
        Self::guarded_by(Box::new(TESTS.read()))
    }

    pub fn mounted() -> Self {
        let sandbox = Self::new();
        sandbox.mount(&[]);
        sandbox
    }

    /// While no other test runs. Each process that one starts would flush the files we have open.
    pub fn undisturbed() -> Self {
        Self::guarded_by(Box::new(TESTS.write()))
    }

    /// Moves this thread to a mount namespace of its own, which any mount made in it ends with. Needs root.
    pub fn isolated() -> Self {
        // A new namespace holds on to every mount there is.
        let turn = TESTS.write();
        // SAFETY: the table of file descriptors stays shared with the other threads.
        unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWNS) }.expect("this test needs root");
        succeed(Command::new("mount").args(["--make-rprivate", "/"]));
        succeed(Command::new("umount").args(["--all", "--lazy", "--types", "fuse.oncefs"]));
        Self::guarded_by(Box::new(turn))
    }

    /// Runs every command as `nobody`, who finds `/dev/fuse` as distributions set it up. Needs root.
    pub fn of_ordinary_user() -> Self {
        let mut sandbox = Self::isolated();
        sandbox.shell("mkdir dev && mount -t tmpfs none dev && mknod -m 666 dev/fuse c 10 229");
        sandbox.shell("mount --bind dev/fuse /dev/fuse && umount dev");
        std::os::unix::fs::chown(&sandbox.folder, Some(NOBODY), Some(NOBODY)).unwrap();
        sandbox.program = sandbox.copy_of_program(&sandbox.program);
        sandbox.user = Some(NOBODY);
        sandbox
    }

    fn guarded_by(turn: Box<dyn Sync>) -> Self {
        let folder = tempfile::Builder::new().prefix("oncefs-test-").tempdir().unwrap();
        set_mode(folder.path(), 0o755);
        let root = folder.path().canonicalize().unwrap();
        let (store, point) = (root.join("store"), root.join("mnt"));
        let (watchdog, dropped) = mpsc::channel();
        let (test, watched) = (thread::current(), (store.clone(), point.clone()));
        thread::spawn(move || {
            if dropped.recv_timeout(TIME_LIMIT) == Err(RecvTimeoutError::Timeout) {
                eprintln!("{} ran out of time", test.name().unwrap_or("a test"));
                tear_down(&watched.0, &watched.1);
                // Without its daemon, a test that hangs on the mount fails by itself.
                if dropped.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
                    std::process::abort();
                }
            }
        });
        let program =
            std::env::var_os(PROGRAM_VARIABLE).unwrap_or(env!("CARGO_BIN_EXE_oncefs").into()).into();
        Self { store, point, program, user: None, folder, _watchdog: watchdog, _turn: turn }
    }

    /// A path in the mount.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.point.join(name)
    }

    /// A path beside the store and the mount point.
    pub fn outside(&self, name: impl AsRef<Path>) -> PathBuf {
        self.point.parent().unwrap().join(name)
    }

    /// Puts a program where any user can run it.
    pub fn copy_of_program(&self, program: &Path) -> PathBuf {
        let copy = self.outside(program.file_name().unwrap());
        // Written by another process, so that no child of ours can inherit it open for writing.
        succeed(Command::new("install").arg(program).arg(&copy));
        copy
    }

    /// Runs in the sandbox's folder, where the store is `store` and the mount point `mnt`.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.folder).env("LC_ALL", "C").env_remove("RUST_LOG").stdin(Stdio::null());
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    pub fn oncefs(&self, arguments: &[&str]) -> Command {
        let mut command = self.command(&self.program);
        command.args(arguments);
        command
    }

    /// The output of an `oncefs` command that must succeed.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> String {
        succeed(&mut self.oncefs(arguments))
    }

    #[track_caller]
    pub fn refuses(&self, arguments: &[&str], code: i32, reason: &str) {
        fail(&mut self.oncefs(arguments), code, reason);
    }

    /// Starting a process flushes the files we have open, so this command waits ready until it is called.
    pub fn when_told(&self, arguments: &str) -> impl FnOnce() + use<> {
        let script = format!("read -r word; exec '{}' {arguments}", self.program.display());
        let mut child = self.script(&script).stdin(Stdio::piped()).spawn().unwrap();
        move || {
            child.stdin.take().unwrap().write_all(b"go\n").unwrap();
            assert!(child.wait().unwrap().success());
        }
    }

    pub fn script(&self, script: &str) -> Command {
        let mut command = self.command("sh");
        command.args(["-ec", script]);
        command
    }

    /// The same, with `oncefs` on its path.
    pub fn session(&self, script: &str) -> Command {
        let folder = self.program.parent().unwrap().display();
        self.script(&format!("PATH='{folder}':$PATH\n{script}"))
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&succeed(self.oncefs(arguments).arg("--json"))).unwrap()
    }

    /// The output of a script that must succeed.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        succeed(&mut self.script(script))
    }

    #[track_caller]
    pub fn mount(&self, arguments: &[&str]) {
        succeed(self.oncefs(&["mount", "store", "mnt"]).args(arguments));
    }

    /// Gives the daemon, with its stderr piped.
    pub fn mount_in_foreground(&self, arguments: &[&str]) -> Child {
        let mut command = self.oncefs(&["mount", "-f", "store", "mnt"]);
        let daemon = command.args(arguments).stderr(Stdio::piped()).spawn().unwrap();
        eventually("the mount appears", || self.is_mounted());
        daemon
    }

    #[track_caller]
    pub fn umount(&self) {
        when_not_busy(&mut self.oncefs(&["umount", "mnt"]));
    }

    /// Empties the kernel's caches, which would hide a wrong store.
    #[track_caller]
    pub fn remount(&self) {
        self.umount();
        self.mount(&[]);
    }

    /// Runs `verify` now, and again on what the store alone holds.
    pub fn before_and_after_remount(&self, verify: impl Fn()) {
        verify();
        self.remount();
        verify();
    }

    pub fn is_mounted(&self) -> bool {
        is_mounted(&self.point)
    }

    pub fn daemon(&self) -> Pid {
        daemon_of(&self.store).expect("no daemon is running")
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(self.daemon(), signal).unwrap();
    }

    /// Leaves a stale mount behind.
    pub fn crash(&self) {
        self.signal(Signal::KILL);
        let store = File::open(&self.store).unwrap();
        eventually("the daemon is gone", || {
            store.try_lock().is_ok() && rustix::fs::statfs(&self.point).is_err()
        });
        store.unlock().unwrap();
    }

    /// A figure of `stats --json`, once all that was written to closed files is stored.
    pub fn stat(&self, name: &str) -> u64 {
        if self.is_mounted() {
            sync(&self.point);
        }
        let stats: Value = serde_json::from_str(&self.run(&["stats", "--json", "store"])).unwrap();
        name.split('.').fold(&stats, |value, key| &value[key]).as_u64().expect(name)
    }

    #[track_caller]
    pub fn write(&self, name: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    /// Makes the file if it is missing, and opens it to read and write.
    #[track_caller]
    pub fn open(&self, name: impl AsRef<Path>) -> File {
        File::options().read(true).write(true).create(true).truncate(false).open(self.path(name)).unwrap()
    }

    #[track_caller]
    pub fn metadata(&self, name: impl AsRef<Path>) -> fs::Metadata {
        fs::symlink_metadata(self.path(name)).unwrap()
    }

    #[track_caller]
    pub fn assert_holds(&self, name: impl AsRef<Path>, expected: impl AsRef<[u8]>) {
        assert_same(&fs::read(self.path(name)).unwrap(), expected.as_ref());
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        let _in_any_case = Teardown(self);
        if !thread::panicking() && self.is_mounted() {
            self.umount();
        }
    }
}

struct Teardown<'a>(&'a Sandbox);

impl Drop for Teardown<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            eprint!("{}", fs::read_to_string(self.0.store.join("log")).unwrap_or_default());
        }
        tear_down(&self.0.store, &self.0.point);
    }
}

fn tear_down(store: &Path, point: &Path) {
    if let Some(daemon) = daemon_of(store) {
        let _ = rustix::process::kill_process(daemon, Signal::KILL);
    }
    if is_mounted(point) && rustix::mount::unmount(point, UnmountFlags::DETACH | UnmountFlags::FORCE).is_err()
    {
        let _ = Command::new("fusermount3").arg("-uz").arg(point).status();
    }
}

fn daemon_of(store: &Path) -> Option<Pid> {
    let store = File::open(store).ok()?;
    let socket = UnixStream::connect(format!("/proc/self/fd/{}/control", store.as_raw_fd())).ok()?;
    Some(rustix::net::sockopt::socket_peercred(socket).ok()?.pid)
}

fn is_mounted(point: &Path) -> bool {
    let table = fs::read("/proc/thread-self/mountinfo").unwrap();
    String::from_utf8_lossy(&table).lines().any(|line| line.split(' ').nth(4) == point.to_str())
}

#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?}: {}\n{stdout}{stderr}", output.status);
    stdout.into_owned()
}

#[track_caller]
pub fn fail(command: &mut Command, code: i32, reason: &str) {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(code) && stderr.contains(reason),
        "{command:?}: {}\n{stderr}",
        output.status
    );
}

/// For unmounting. A process that another test is starting holds all our open files for a moment.
#[track_caller]
pub fn when_not_busy(command: &mut Command) {
    eventually("the mount is no longer busy", || {
        let output = command.output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() || stderr.contains("busy") || stderr.contains("in use"), "{stderr}");
        output.status.success()
    });
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn assert_same(found: &[u8], expected: &[u8]) {
    if found != expected {
        let at = found.iter().zip(expected).take_while(|(a, b)| a == b).count();
        panic!("found {} bytes, expected {}; they differ at {at}", found.len(), expected.len());
    }
}

#[track_caller]
pub fn assert_errno<T: Debug>(result: Result<T, impl Into<io::Error>>, errno: i32) {
    let error: io::Error = result.map_err(Into::into).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(errno), "{error}");
}

/// The shell scripts of a section of the manual, for the sandbox's store and mount point.
pub fn recipe(sandbox: &Sandbox, page: &str, heading: &str) -> Vec<String> {
    let section = page.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let scripts = section.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    scripts.map(|script| script.replace("/mnt/data", sandbox.point.to_str().unwrap())).collect()
}

/// Bytes that neither compress nor repeat.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn set_mode(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

pub fn sync(path: impl AsRef<Path>) {
    File::open(path).unwrap().sync_all().unwrap();
}

/// The names in a folder, sorted.
pub fn list(folder: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap();
    let mut names: Vec<String> = entries.map(|it| it.unwrap().file_name().to_string_lossy().into()).collect();
    names.sort();
    names
}

/// A shared mapping of a whole file. Starting a process would write its pages back.
pub struct Mapping {
    start: *mut libc::c_void,
    len: usize,
}

impl Mapping {
    pub fn of(file: &File) -> Self {
        let (len, access) = (file.metadata().unwrap().len() as usize, libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: the kernel picks an address that is not in use.
        let start =
            unsafe { libc::mmap(std::ptr::null_mut(), len, access, libc::MAP_SHARED, file.as_raw_fd(), 0) };
        assert_ne!(start, libc::MAP_FAILED);
        Self { start, len }
    }

    pub fn write(&self, offset: usize, bytes: &[u8]) {
        assert!(offset + bytes.len() <= self.len);
        // SAFETY: the range lies within the mapping, to which no reference exists.
        unsafe { std::ptr::copy_nonoverlapping(bytes.as_ptr(), self.start.add(offset).cast(), bytes.len()) }
    }

    pub fn sync(&self) -> io::Result<()> {
        // SAFETY: this is the range that was mapped.
        let status = unsafe { libc::msync(self.start, self.len, libc::MS_SYNC) };
        if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    /// Whether the kernel has the page at `offset` in its cache.
    pub fn is_cached(&self, offset: usize) -> bool {
        let mut pages = vec![0; self.len.div_ceil(rustix::param::page_size())];
        // SAFETY: this is the range that was mapped, and `pages` has a byte for each of its pages.
        assert_eq!(unsafe { libc::mincore(self.start, self.len, pages.as_mut_ptr()) }, 0);
        pages[offset / rustix::param::page_size()] & 1 == 1
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that was mapped, and it is not used again.
        unsafe { libc::munmap(self.start, self.len) };
    }
}
