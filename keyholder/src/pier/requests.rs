//! Checking and copying the pier of a node that is running.

use std::fs::File;
use std::io;

use mesa_serf_proto::host::{Failure, Reply};

use super::{Audit, Holding, Owner};
use crate::error::{disk_failure, finding, mended};
use crate::node::{Asker, Node, Turn};
use mesa_serf_proto::host::Finding;

/// Past this many, findings are only counted.
const MAX_FINDINGS: usize = 4096;

impl Node {
    pub(crate) fn check_for_host(&mut self, asker: Asker) -> Result<(), Failure> {
        self.keep_files(asker.clone())?;
        let (disk, database) = (self.disk.clone(), self.records.database.clone());
        let survey = move || {
            // If that fails for want of room, it has still read the records.
            let scrubbed = database.scrub();
            let damage = database.take_damage().into_iter();
            let damage = damage.map(|it| if scrubbed.is_ok() { mended(it) } else { it }).collect();
            Ok((Audit::new(Holding::all(&*disk, &database)?), damage))
        };
        self.in_turn(Turn::Surveying, move |node| {
            node.work(survey, move |node, surveyed: io::Result<_>| {
                node.end_turn(&Turn::Surveying);
                match surveyed {
                    Ok((audit, damage)) => node.audit_for_host(asker, audit, damage),
                    Err(error) => node.end_check(&asker, Err(error)),
                }
            });
        });
        Ok(())
    }

    /// The records hold the ship's keys, so the host must show that it could read them anyway.
    pub(crate) fn snapshot_for_host(
        &mut self,
        asker: Asker,
        proof: u128,
        file: File,
    ) -> Result<(), Failure> {
        let file = self.disk.adopt(file).map_err(|error| disk_failure("write the copy", &error))?;
        self.keep_files(asker.clone())?;
        let (disk, database) = (self.disk.clone(), self.records.database.clone());
        let snapshot = move || {
            disk.remove(&format!("spool/proof-{proof:x}")).map_err(|_| {
                Failure::new("refused", "the pier has no file for that proof; make it first")
            })?;
            let written = file.resize(0).and_then(|()| database.snapshot(file.clone()));
            written
                .and_then(|()| file.sync())
                .map_err(|error| disk_failure("copy the records", &error))
        };
        self.in_turn(Turn::Surveying, move |node| {
            node.work(snapshot, move |node, written| {
                node.end_turn(&Turn::Surveying);
                if written.is_err() {
                    node.release_files(&|keeper| *keeper == asker);
                }
                node.conclude(&asker, written.map(|()| Reply::Okay));
            });
        });
        Ok(())
    }

    /// Goes on without what a damaged file held.
    pub(super) fn give_up(&mut self, owner: Owner) {
        match owner {
            Owner::Value(key) => self.lose_value(key),
            Owner::Replica(topic) => _ = self.drop_replica(topic),
            Owner::Queued(id, number) => {
                self.with_flows_of(id.ship(), move |node| node.lose_queued(id, number))
            }
            Owner::Arrived(id, number) => {
                self.with_flows_of(id.ship(), move |node| node.lose_arrived(id, number))
            }
            Owner::Evidence => {}
        }
    }

    fn audit_for_host(&mut self, asker: Asker, mut audit: Audit, mut damage: Vec<Finding>) {
        if !self.store.keeps_files_for(&asker) {
            return;
        }
        if self.hosts.has_room(asker.host) {
            let (done, total) = (audit.done_bytes(), audit.total_bytes);
            self.reply(&asker, Reply::Progress { done, total, ready: 0 });
        }
        let disk = self.disk.clone();
        let step = move || (audit.step(&*disk), audit);
        self.work(step, move |node, (has_more, audit)| match has_more {
            Ok(true) => node.audit_for_host(asker, audit, damage),
            ended => {
                damage.extend(audit.failed.into_iter().map(|(_, damage)| damage));
                node.end_check(&asker, ended.map(|_| damage));
            }
        });
    }

    fn end_check(&mut self, asker: &Asker, found: io::Result<Vec<Finding>>) {
        self.release_files(&|keeper| keeper == asker);
        let reply = found.map(|mut found| {
            let unlisted = found.split_off(found.len().min(MAX_FINDINGS)).len();
            found.iter().for_each(|damage| self.health.note_damage(damage.clone()));
            found.extend((unlisted > 0).then(|| finding("", format!("and {unlisted} more"))));
            Reply::Checked(found)
        });
        self.conclude(asker, reply.map_err(|error| disk_failure("read the pier", &error)));
    }
}
