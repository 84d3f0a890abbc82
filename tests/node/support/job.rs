//! A command that is running, and what it left when it ended.

use std::fs;
use std::fs::File;
use std::process::{Child, Command, ExitStatus, Stdio};

use tempfile::TempDir;

use super::{Process, scratch, wait_for};

/// Its output goes to files, so it never blocks on a pipe. Dropping it kills it.
pub(crate) struct Job {
    child: Child,
    description: String,
    directory: TempDir,
}

#[must_use]
pub(crate) struct Outcome {
    pub(crate) status: ExitStatus,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
    description: String,
}

impl Job {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self::with_input(command, b"")
    }

    pub(crate) fn with_input(command: &mut Command, input: &[u8]) -> Self {
        Self::spawn(command, input, None)
    }

    /// Sends standard output somewhere else than to [`Outcome::stdout`].
    pub(crate) fn with_output(command: &mut Command, output: impl Into<Stdio>) -> Self {
        Self::spawn(command, b"", Some(output.into()))
    }

    pub(crate) fn process(&self) -> Process {
        Process::new(self.child.id())
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub(crate) fn stdout(&self) -> Vec<u8> {
        fs::read(self.directory.path().join("out")).unwrap()
    }

    pub(crate) fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.directory.path().join("err")).unwrap()).into_owned()
    }

    #[track_caller]
    pub(crate) fn finish(mut self) -> Outcome {
        let status = wait_for(&self.description, || self.child.try_wait().unwrap());
        let description = self.description.clone();
        Outcome { status, stdout: self.stdout(), stderr: self.stderr(), description }
    }

    fn spawn(command: &mut Command, input: &[u8], output: Option<Stdio>) -> Self {
        let directory = scratch();
        let create = |name| File::create(directory.path().join(name)).unwrap();
        fs::write(directory.path().join("in"), input).unwrap();
        command.stdin(File::open(directory.path().join("in")).unwrap());
        command.stdout(output.unwrap_or(create("out").into())).stderr(create("err"));
        let description = format!("{command:?}");
        let child = command.spawn().unwrap_or_else(|error| panic!("{description}: {error}"));
        Self { child, description, directory }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("{} said:\n{}", self.description, self.stderr());
        }
    }
}

impl Outcome {
    /// Checks that it succeeded, and gives its standard output.
    #[track_caller]
    pub(crate) fn success(self) -> Vec<u8> {
        assert!(self.status.success(), "{}: {}: {}", self.description, self.status, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub(crate) fn text(self) -> String {
        String::from_utf8(self.success()).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(self) -> serde_json::Value {
        serde_json::from_slice(&self.success()).unwrap()
    }

    /// Checks that it failed with one line, which names `cause`. On a slow machine it may first
    /// have said what it was waiting for.
    #[track_caller]
    pub(crate) fn refusal(self, cause: &str) {
        let Self { status, stdout, stderr, description } = self;
        let is_clean = status.code().is_some_and(|code| code != 0) && stdout.is_empty();
        let lines = stderr.lines().skip_while(|line| line.starts_with("mesa: waiting for "));
        assert!(
            is_clean && matches!(lines.collect::<Vec<_>>()[..], [line] if line.contains(cause)),
            "{description} should fail with one line about {cause:?}, but gave {status}: {stderr}"
        );
    }
}
