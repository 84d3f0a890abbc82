//! The threads beside the engine's, which run its [errands](crate::serve::Errands).

use std::io;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Instant;

use crate::Config;
use crate::backend::{Sender, Socket};
use crate::output::Output;
use crate::serve::{Errand, Errands};
use crate::tally::{Counted, Tally};

/// With this many waiting for one thread, the engine's waits too.
const MAX_QUEUED_ERRANDS: usize = 256;

#[derive(Default)]
pub(crate) struct Crew {
    queues: Vec<SyncSender<Errand>>,
    tallies: Vec<Arc<Mutex<Tally>>>,
}

/// What one thread needs, made while the sandbox still allows that.
pub(crate) struct Hand {
    socket: Socket,
    offload: bool,
    out: Output,
}

impl Crew {
    /// Starts a thread for each hand. Returns what `prepare` gave on each, once all have run it.
    pub(crate) fn start<T: Send + 'static>(
        &mut self,
        hands: Vec<Hand>,
        prepare: impl Fn() -> T + Clone + Send + 'static,
    ) -> io::Result<Vec<T>> {
        let start_one = |hand: Hand| {
            let (queue, errands) = mpsc::sync_channel(MAX_QUEUED_ERRANDS);
            let (tally, (prepared, outcome)) = (Arc::default(), mpsc::channel());
            self.queues.push(queue);
            self.tallies.push(Arc::clone(&tally));
            let prepare = prepare.clone();
            thread::Builder::new().name("mesa-serve".to_owned()).spawn(move || {
                drop(prepared.send(prepare()));
                if let Err(error) = hand.work(&errands, &tally) {
                    tracing::error!("a serving thread cannot send: {error}");
                }
            })?;
            outcome.recv().map_err(|_| stopped())
        };
        hands.into_iter().map(start_one).collect()
    }

    pub(crate) fn take(&self, errands: &mut Errands) -> io::Result<()> {
        errands.drain().try_for_each(|(it, errand)| self.queues[it].send(errand).or(Err(stopped())))
    }

    /// Moves what the threads have counted into `total`.
    pub(crate) fn report(&self, total: &mut Tally) {
        for tally in &self.tallies {
            let tally = &mut tally.lock().unwrap_or_else(PoisonError::into_inner);
            total.count(
                Counted::PacketsOutOnOtherThreads,
                tally.total(Counted::PacketsOut) as usize,
            );
            total.absorb(tally);
        }
    }
}

impl Hand {
    pub(crate) fn new(config: &Config, socket: &Socket, offload: bool) -> io::Result<Self> {
        let mut out = Output::new(&Config { threads: 1, ..config.clone() }, 0);
        out.is_metered = false;
        Ok(Self { socket: socket.try_clone()?, offload, out })
    }

    fn work(mut self, errands: &Receiver<Errand>, tally: &Mutex<Tally>) -> io::Result<()> {
        let mut sender = Sender::new(self.socket.is_ipv6());
        while let Ok(first) = errands.recv() {
            for mut errand in std::iter::once(first).chain(errands.try_iter()) {
                while !errand.run(Instant::now(), &mut self.out) {
                    self.flush(&mut sender, tally)?;
                }
                if self.out.outbox.should_flush() {
                    self.flush(&mut sender, tally)?;
                }
            }
            self.flush(&mut sender, tally)?;
        }
        Ok(())
    }

    fn flush(&mut self, sender: &mut Sender, tally: &Mutex<Tally>) -> io::Result<()> {
        sender.flush(&mut self.socket, &mut self.out, &mut self.offload)?;
        tally.lock().unwrap_or_else(PoisonError::into_inner).absorb(&mut self.out.tally);
        Ok(())
    }
}

fn stopped() -> io::Error {
    io::Error::other("a serving thread has stopped")
}
