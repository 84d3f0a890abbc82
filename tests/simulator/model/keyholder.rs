//! A keyholder process: the real node, with jobs that run late and in any order.

use std::io;
use std::time::Duration;

use fastrand::Rng;
use mesa_keyholder::{Action, Claim, Event, Job, Node, Setup};
use mesa_serf_proto::pipe::Report;

use super::memory::Account;
use super::pipe::Pipe;
use super::{Agenda, SimDisk, Spec, Time, earliest, from_instant, micros, to_instant, up_to};

/// How long a message takes to cross the host socket.
pub(super) const HOST_LATENCY: Duration = micros(30);

pub(super) struct Keyholder {
    node: Node,
    account: &'static Account,
    chores: Agenda<Chore>,
    wake_at: Option<Time>,
    job_delay: Duration,
    rng: Rng,
}

#[allow(clippy::large_enum_variant, reason = "the large variant is the common one")]
enum Chore {
    Handle(Event),
    Run(Job),
}

impl Keyholder {
    pub(super) fn open(
        now: Time,
        spec: &Spec,
        disk: &SimDisk,
        account: &'static Account,
        mut rng: Rng,
    ) -> Result<Self, String> {
        let setup = Setup {
            identity: if spec.is_comet { Claim::Stored } else { Claim::Fake(spec.ship) },
            frame_bytes: spec.config.frame_bytes,
            entropy: std::array::from_fn(|_| rng.u8(..)),
        };
        let node = account.charge(|| Node::open(setup, disk.mount(), to_instant(now)));
        Ok(Self {
            node: node.map_err(|error| error.to_string())?,
            account,
            chores: Agenda::default(),
            wake_at: Some(now),
            job_delay: spec.machine.job_delay,
            rng,
        })
    }

    pub(super) fn tell(&mut self, at: Time, event: Event) {
        self.chores.push(at, Chore::Handle(event));
    }

    pub(super) fn next_at(&self, reports: &Pipe<Report>) -> Option<Time> {
        earliest([self.wake_at, self.chores.next_at(), reports.next_at()])
    }

    /// One turn of the keyholder's loop. An error means that the driver broke the protocol.
    pub(super) fn step(&mut self, now: Time, reports: &mut Pipe<Report>) -> io::Result<()> {
        let (instant, account) = (to_instant(now), self.account);
        while let Some(chore) = self.chores.pop_due(now) {
            match chore {
                Chore::Handle(event) => account.charge(|| self.node.handle(instant, event)),
                Chore::Run(job) => {
                    let finished = Event::Finished(account.charge(|| job.run()));
                    self.after_a_while(now, Chore::Handle(finished));
                }
            }
        }
        while let Some(report) =
            reports.receive(now, |lengths| account.charge(|| self.node.arena_for(lengths)))?
        {
            account.charge(|| self.node.handle(instant, Event::Report(report)));
        }
        let deadline = account.charge(|| self.node.poll(instant));
        self.wake_at = deadline.map(|at| from_instant(at).max(now + micros(1)));
        Ok(())
    }

    /// The next action that reaches beyond this process.
    pub(super) fn next_action(&mut self, now: Time) -> Option<Action> {
        loop {
            match self.node.next_action()? {
                Action::Work(job) | Action::Commit(job) => self.after_a_while(now, Chore::Run(job)),
                action => return Some(action),
            }
        }
    }

    fn after_a_while(&mut self, now: Time, chore: Chore) {
        self.chores.push(now + micros(1) + up_to(self.job_delay, &mut self.rng), chore);
    }
}
