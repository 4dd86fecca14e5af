//! Child processes, and the sandbox directory that holds every file they make.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

/// The root of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("pg_test lies in the checkout")
}

/// Runs a command that must succeed.
pub trait Run {
    /// Returns its standard output and standard error.
    fn run_with_stderr(&mut self) -> (String, String);

    /// Returns its standard output.
    fn run(&mut self) -> String {
        self.run_with_stderr().0
    }
}

impl Run for Command {
    #[track_caller]
    fn run_with_stderr(&mut self) -> (String, String) {
        let shown = format!("{:?} {:?}", self.get_program(), self.get_args().collect::<Vec<_>>());
        let output = self.output().unwrap_or_else(|error| panic!("cannot run {shown}: {error}"));
        let [stdout, stderr] = [output.stdout, output.stderr].map(|b| String::from_utf8_lossy(&b).into());
        assert!(output.status.success(), "{shown} ended with {}\n{stdout}{stderr}", output.status);
        (stdout, stderr)
    }
}

/// The sandbox, and the child that removes it once this process's end closes the child's input.
static SANDBOX: LazyLock<(PathBuf, Child)> = LazyLock::new(|| {
    let mut janitor = Command::new(repository().join("scripts/sandbox.sh"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .process_group(0)
        .spawn()
        .expect("scripts/sandbox.sh starts");
    let mut path = String::new();
    BufReader::new(janitor.stdout.take().expect("piped")).read_line(&mut path).expect("a path");
    assert!(path.ends_with('\n'), "scripts/sandbox.sh made no directory");
    (path.trim_end().into(), janitor)
});

/// A number that no other call in this process returns.
pub(crate) fn unique() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// A new, empty directory that servers can read. It is removed when this process ends.
pub fn scratch_directory() -> PathBuf {
    let path = SANDBOX.0.join(unique().to_string());
    fs::create_dir(&path).expect("the sandbox is writable");
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).expect("the directory is ours");
    path
}

/// The user and group of servers, if not this process's: PostgreSQL refuses to run as root.
pub(crate) fn server_account() -> Option<(u32, u32)> {
    const NOBODY: u32 = 65534;
    // SAFETY: geteuid takes no arguments and cannot fail.
    (unsafe { libc::geteuid() } == 0).then_some((NOBODY, NOBODY))
}

/// A new directory that only the server's account and root can enter.
pub(crate) fn server_directory() -> PathBuf {
    let path = scratch_directory();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o700)).expect("the directory is ours");
    if let Some((user, group)) = server_account() {
        chown(&path, Some(user), Some(group)).expect("root can give a directory away");
    }
    path
}

/// A command without the variables that would lead it to another server, or that Cargo set for this crate.
pub(crate) fn clean_command(program: &Path) -> Command {
    let mut command = Command::new(program);
    for (name, _) in env::vars_os() {
        let prefixes = ["PG", "PSQL", "CARGO_PKG_", "CARGO_MANIFEST_"];
        if prefixes.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
    command
}

/// One of the checkout's scripts, set to work on the PostgreSQL under test.
pub fn script(name: &str) -> Command {
    let mut command = clean_command(&repository().join("scripts").join(name));
    command.env("PG_CONFIG", crate::Installation::pg_config());
    command
}

/// Whether tests should rewrite the files that hold their expected output, as `make expected` asks.
pub fn rewriting() -> bool {
    env::var_os("OCQA_REWRITE").is_some()
}

/// Polls until `condition` holds, and panics after a minute.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Says, past the test runner's capture of output, that the current test leaves something out.
pub fn skip(reason: &str) {
    let line = format!("SKIPPED in {}: {reason}\n", thread::current().name().unwrap_or("a test"));
    std::io::stderr().write_all(line.as_bytes()).expect("standard error is open");
}
