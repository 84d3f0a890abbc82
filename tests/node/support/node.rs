//! A real node, started through the real binary.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use mesa_serf_proto::host::{Client, Peer, Request, Source, Space};
use mesa_wire::Ship;
use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::{
    Host, Job, Keys, NEC, Outcome, Process, Sample, Site, ZOD, path, ports, scratch, wait_for,
    wait_until,
};

/// How to start a node.
pub(crate) struct Launch {
    program: PathBuf,
    directory: TempDir,
    identity: Vec<String>,
    listen: String,
    flags: Vec<String>,
    wrapper: Vec<String>,
}

/// Dropping it kills it, and shows its log if the test is failing.
pub(crate) struct Node {
    pub(crate) ship: Ship,
    pub(crate) address: SocketAddr,
    supervisor: Option<Job>,
    launch: Launch,
}

/// The `mesa` command, for the node on a pier.
pub(crate) fn mesa(pier: &Path, args: &[&str]) -> Command {
    command_of(&Site::current().program, pier, args)
}

fn command_of(program: &Path, pier: &Path, args: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.arg("--pier").arg(pier).args(args);
    command
}

impl Launch {
    /// With no identity, which makes a comet.
    pub(crate) fn comet() -> Self {
        let (identity, flags, wrapper) = Default::default();
        let listen = format!("127.0.0.1:{}", ports::fresh_port());
        Self {
            program: Site::current().program,
            directory: scratch(),
            identity,
            listen,
            flags,
            wrapper,
        }
    }

    pub(crate) fn new(keys: impl Into<Keys>) -> Self {
        Self::key_file(keys.into().file().as_bytes())
    }

    pub(crate) fn key_file(content: &[u8]) -> Self {
        let launch = Self::comet();
        let file = launch.directory.path().join("key");
        fs::write(&file, content).unwrap();
        Self { identity: owned(&["--key-file", file.to_str().unwrap()]), ..launch }
    }

    /// A fake ship may send to its galaxy's well-known port, so start it in a namespace.
    pub(crate) fn fake(ship: Ship) -> Self {
        Self { identity: owned(&["--fake", &ship.to_string()]), ..Self::comet() }
    }

    /// For a pier that exists.
    pub(crate) fn with_any_identity(self) -> Self {
        Self { identity: Vec::new(), ..self }
    }

    pub(crate) fn listen(self, address: &str) -> Self {
        Self { listen: address.into(), ..self }
    }

    /// More flags for `mesa run`.
    pub(crate) fn flags(mut self, flags: &[&str]) -> Self {
        self.flags.extend(owned(flags));
        self
    }

    /// A command that executes `mesa run` in its own place, such as `prlimit`.
    pub(crate) fn wrapper(mut self, words: &[&str]) -> Self {
        self.wrapper.extend(owned(words));
        self
    }

    pub(crate) fn pier(&self) -> PathBuf {
        self.directory.path().join("pier")
    }

    /// Returns once the node is serving.
    pub(crate) fn start(mut self) -> Node {
        let (supervisor, status) = self.serve();
        let [ship, listen] = ["ship", "listen"].map(|field| status[field].as_str().unwrap());
        self.listen = listen.into();
        let (ship, address) = (ship.parse().unwrap(), listen.parse().unwrap());
        Node { ship, address, supervisor: Some(supervisor), launch: self }
    }

    /// Runs `mesa run` without waiting for it.
    pub(crate) fn spawn(&self) -> Job {
        let mut words = self.wrapper.iter().map(Path::new).chain([&*self.program]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words).args(["run", "--listen", &self.listen, "--pier"]).arg(self.pier());
        Job::start(command.args(&self.identity).args(&self.flags))
    }

    fn serve(&self) -> (Job, Value) {
        let started = self.try_serve();
        started.unwrap_or_else(|outcome| panic!("the node did not start: {}", outcome.stderr))
    }

    fn try_serve(&self) -> Result<(Job, Value), Outcome> {
        let mut supervisor = self.spawn();
        let status = wait_for("the node to serve", || {
            if !supervisor.is_running() {
                // A busy kernel can keep a dead driver's port for longer than a node waits for it.
                if !supervisor.stderr().contains("is in use; stop what has it") {
                    return Some(None);
                }
                supervisor = self.spawn();
            }
            status_of(&self.pier()).map(Some)
        });
        match status {
            Some(status) => Ok((supervisor, status)),
            None => Err(supervisor.finish()),
        }
    }
}

impl Node {
    pub(crate) fn start(keys: impl Into<Keys>) -> Self {
        Launch::new(keys).start()
    }

    /// ~zod and ~nec, who know each other's keys but not each other's lanes.
    pub(crate) fn pair() -> (Self, Self) {
        Self::pair_with(&[])
    }

    pub(crate) fn pair_with(flags: &[&str]) -> (Self, Self) {
        let [zod, nec] = [ZOD, NEC].map(|ship| Launch::new(ship).flags(flags).start());
        zod.introduce(&nec);
        (zod, nec)
    }

    /// Gives each of two nodes the other's keys.
    pub(crate) fn introduce(&self, other: &Self) {
        self.meet(other.identity());
        other.meet(self.identity());
    }

    pub(crate) fn meet(&self, peer: Peer) {
        self.host().perform(Request::Meet(peer));
    }

    /// Tells it where to try for a ship.
    pub(crate) fn route(&self, ship: Ship, lane: SocketAddr) {
        self.host().perform(Request::Dear { ship, lane });
    }

    /// What a peer needs to know of it.
    pub(crate) fn identity(&self) -> Peer {
        let status = self.status();
        let [life, rift] = ["life", "rift"].map(|field| status[field].as_u64().unwrap() as u32);
        let pass = hex::decode(status["pass"].as_str().unwrap()).unwrap().into();
        Peer { ship: self.ship, life, rift, pass, sponsor: None }
    }

    /// One of its values, to be read straight from it.
    pub(crate) fn source(&self, space: Space, at: &str) -> Source {
        Source { ship: self.ship, path: path(at), space, via: vec![self.address] }
    }

    pub(crate) fn pier(&self) -> PathBuf {
        self.launch.pier()
    }

    /// A name for a temporary file beside the pier.
    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.launch.directory.path().join(name)
    }

    pub(crate) fn host(&self) -> Host {
        Host::connect(&self.pier())
    }

    pub(crate) fn command(&self, args: &[&str]) -> Command {
        command_of(&self.launch.program, &self.pier(), args)
    }

    #[track_caller]
    pub(crate) fn run(&self, args: &[&str]) -> Outcome {
        Job::start(&mut self.command(args)).finish()
    }

    #[track_caller]
    pub(crate) fn publish(&self, at: &str, sample: &Sample, flags: &[&str]) {
        self.run(&[&["publish", at, sample.name()], flags].concat()).success();
    }

    /// `mesa get`, to standard output until more arguments are added.
    pub(crate) fn get(&self, ship: Ship, at: &str, via: SocketAddr) -> Command {
        self.command(&["get", &ship.to_string(), at, "--via", &via.to_string()])
    }

    /// Starts `mesa get` into the file beside the pier that is called `name`.
    pub(crate) fn download(&self, ship: Ship, at: &str, via: SocketAddr, name: &str) -> Job {
        self.await_release(name);
        Job::start(self.get(ship, at, via).arg("-o").arg(self.file(name)))
    }

    /// Waits until the node has let go of the partial file of an earlier download into `name`. Its
    /// last sync can take longer on a busy disk than `mesa get` waits.
    #[track_caller]
    pub(crate) fn await_release(&self, name: &str) {
        let target = self.file(name);
        let prefix = format!(".{}.", target.file_name().unwrap().display());
        for entry in fs::read_dir(target.parent().unwrap()).unwrap().map(Result::unwrap) {
            if entry.file_name().to_string_lossy().starts_with(&prefix)
                && let Ok(partial) = fs::File::open(entry.path())
            {
                wait_until("the partial file's lock", || partial.try_lock().is_ok());
                // Closing would not do, if another thread has just forked.
                partial.unlock().unwrap();
            }
        }
    }

    /// Waits for a download, and checks its file.
    #[track_caller]
    pub(crate) fn assert_downloaded(&self, download: Job, name: &str, sample: &Sample) {
        download.finish().success();
        sample.assert_copied_to(&self.file(name));
        fs::remove_file(self.file(name)).unwrap();
    }

    /// Downloads a value straight from its publisher, and checks it.
    #[track_caller]
    pub(crate) fn assert_gets(&self, publisher: &Self, at: &str, flags: &[&str], sample: &Sample) {
        let mut get = self.get(publisher.ship, at, publisher.address);
        let download = Job::start(get.args(flags).arg("-o").arg(self.file("copy")));
        self.assert_downloaded(download, "copy", sample);
    }

    /// What `mesa status --json` prints, once the node is serving.
    #[track_caller]
    pub(crate) fn status(&self) -> Value {
        wait_for("the node's status", || status_of(&self.pier()))
    }

    /// One of the numbers under `drops`, `counters` or `tables` in its status.
    pub(crate) fn count(&self, section: &str, name: &str) -> u64 {
        let status = self.status();
        let counts = status[section].as_object().unwrap();
        counts.get(name).map_or(0, |count| count.as_u64().unwrap())
    }

    /// Waits until this many askers are in its PIT, and every look-up for them has found nothing.
    #[track_caller]
    pub(crate) fn await_unanswered(&self, askers: usize) {
        wait_until("peeks to be left waiting", || {
            let tables = &self.status()["tables"];
            tables["pending_askers"] == askers && tables["open_wants"] == 0
        });
    }

    pub(crate) fn supervisor(&self) -> Process {
        self.supervisor.as_ref().unwrap().process()
    }

    /// The keyholder and the driver.
    pub(crate) fn processes(&self) -> [Process; 2] {
        let status = self.status();
        ["keyholder_pid", "driver_pid"]
            .map(|pid| Process::new(status[pid].as_u64().unwrap() as u32))
    }

    pub(crate) fn keyholder(&self) -> Process {
        self.processes()[0]
    }

    pub(crate) fn driver(&self) -> Process {
        self.processes()[1]
    }

    /// The peaks of its two processes, added up.
    pub(crate) fn peak_bytes(&self) -> u64 {
        self.processes().map(Process::peak_bytes).iter().sum()
    }

    pub(crate) fn log(&self) -> String {
        self.supervisor.as_ref().unwrap().stderr()
    }

    /// Signals the supervisor, and waits until all three processes are gone.
    pub(crate) fn stop(&mut self, signal: Signal) -> Outcome {
        let children = self.processes();
        self.supervisor().signal(signal);
        let outcome = self.supervisor.take().unwrap().finish();
        children.into_iter().for_each(Process::wait_for_exit);
        outcome
    }

    /// Starts a stopped node with the same flags, on the same port.
    pub(crate) fn resume(&mut self) {
        self.supervisor = Some(self.launch.serve().0);
    }

    /// The same, for a node that may refuse to start.
    pub(crate) fn try_resume(&mut self) -> Result<(), Outcome> {
        self.launch.try_serve().map(|(supervisor, _)| self.supervisor = Some(supervisor))
    }

    /// Kills the whole node, and starts it again.
    pub(crate) fn crash_and_resume(&mut self) {
        let _ = self.stop(Signal::SIGKILL);
        self.resume();
    }
}

fn status_of(pier: &Path) -> Option<Value> {
    Host::from(Client::connect(pier).ok()?).status()
}

fn owned(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.to_owned()).collect()
}
