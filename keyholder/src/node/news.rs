//! Telling each part of what concerns several: signals, new keys, and hosts that come and go.

use mesa_serf_proto::host::Notice;
use mesa_serf_proto::pipe::{Order, Piece};
use mesa_wire::{Rank, Ship};

use super::Node;
use crate::flow::{FlowId, Opener};
use crate::keys::OwnShip;
use crate::runtime::{Asker, PeerChange, Signal};

impl Node {
    pub(super) fn pass_on(&mut self, signal: Signal) {
        match signal {
            Signal::DiskFailed(text) => self.reads().tell_reads_of_disk(&text),
            Signal::DriverGone => {
                self.server.forget_wants();
                self.status().fail_all();
            }
            Signal::PeerChanged(change) => self.peer_changed(change),
            Signal::PeerForgotten(ship) => self.routes().forget_lane(ship),
            Signal::KeysWanted(ship, via) => {
                self.discovery().seek_keys(ship, &via);
                self.moons().seek(ship);
            }
            Signal::KeysUnsought(ship) => self.ask_again(Some(ship)),
            Signal::MoonPlea { ship, bone, plea } => {
                self.moons().hear_subscriber(ship, bone, &plea)
            }
            Signal::OwnBoon(ship, payload) => self.moons().hear_parent(ship, &payload),
            Signal::FlowEnded { ship, is_ours, bone } => {
                let opener = if is_ours { Opener::Us } else { Opener::Them };
                self.moons().note_flow_ended(FlowId { ship, opener, bone });
            }
            Signal::Suspect(ship) => self.discovery().suspect(ship),
            Signal::Unanswered(ship) => self.discovery().pursue(ship),
            Signal::PingDue(ship) => self.flows().ping(ship),
            Signal::StillSilent(ship) if self.reads.awaits(ship) => self.routes().doubt(ship),
            Signal::StillSilent(_) => {}
            Signal::PeerQuiet(ship) => self.flows().check_clogs(ship),
            Signal::Bound(topic) => self.server().handle_want(topic, Piece::Head),
            Signal::Imported(topic) => self.reads().restart_reads_of(&topic),
            Signal::HostCaughtUp(host) => self.follows().resume_follows(host),
            Signal::ReadAnswered(ship) => self.legacy().note_read_answered(ship),
            Signal::Fallback(key, news) => self.legacy().hear_of_read(key, news),
        }
    }

    /// In the same commit as a new identity, this voids what a new rift voids.
    pub(super) fn take_identity(&mut self, identity: OwnShip) {
        let OwnShip { ship, rift, .. } = identity;
        if rift != self.keys.identity().rift {
            self.flows().void_flows(None);
            self.runtime.notify(&Notice::Breach { ship, rift });
        }
        self.keys.take_identity(&mut self.runtime, identity);
        self.store.invalidate();
        self.announce_identity();
        self.ask_again(None);
    }

    /// The same, for a node that is running. Its sponsors know it by a ping under its new keys.
    pub(super) fn move_to_identity(&mut self, identity: OwnShip) {
        self.take_identity(identity);
        self.store().clear_voided_series();
        self.routes().remind_sponsors();
    }

    /// Who may read what has changed, so nothing may be served on the strength of an old answer.
    pub(super) fn withdraw_cached(&mut self) {
        self.store.invalidate();
        self.runtime.order(Order::Forget { topic: None });
    }

    pub(super) fn tame(&mut self, ship: Ship) {
        self.routes().tame(ship);
        if ship.rank() == Rank::Galaxy {
            self.reads().reroute_reads();
        }
    }

    pub(super) fn cancel(&mut self, target: &Asker) {
        self.store.cancel_errand(target);
        if !self.reads().cancel_reads_of(target.host, Some(&target.id)) {
            self.dismiss(&|asker| asker == target);
        }
    }

    pub(super) fn host_gone(&mut self, host: u64) {
        if self.runtime.disconnect(host) {
            self.reads().cancel_reads_of(host, None);
            self.dismiss(&|asker| asker.host == host);
        }
    }

    pub(super) fn host_backlog(&mut self, host: u64, is_full: bool) {
        if self.runtime.note_backlog(host, is_full) {
            self.reads.note_room();
            self.flows().offer_all();
            self.follows().resume_follows(host);
        }
    }

    fn peer_changed(&mut self, PeerChange { ship, had_keys, new_sponsor, breach }: PeerChange) {
        if let Some(sponsor) = new_sponsor {
            self.routes().change_sponsor(ship, sponsor);
            self.reads().reroute_reads();
        }
        if let Some(rift) = breach {
            self.flows().void_flows(Some(ship));
            self.follows().restart_follows(ship);
            self.store().clear_voided_series();
            // A galaxy's lane was given to us, not learnt from it, so a breach does not void that.
            let lane = self.routes.hinted_lane(ship).filter(|_| ship.rank() == Rank::Galaxy);
            self.tame(ship);
            lane.into_iter().for_each(|lane| self.routes().hint(ship, lane));
            self.flows().ping_if_kept(ship);
            self.runtime.notify(&Notice::Breach { ship, rift });
        }
        if had_keys {
            self.withdraw_cached();
        }
        self.discovery().stop_seeking_keys(ship);
        self.moons().note_peer_changed(ship, had_keys);
        self.ask_again(Some(ship));
    }

    /// Starts the reads and flows of one ship, or of all, again under the keys as they are now.
    fn ask_again(&mut self, ship: Option<Ship>) {
        self.reads().restart_reads(ship);
        self.follow_up();
        self.flows().restart_flows(ship);
    }

    /// Ends the standing requests, other than reads, that `is_gone` picks.
    fn dismiss(&mut self, is_gone: &dyn Fn(&Asker) -> bool) {
        self.runtime.dismiss_watchers(is_gone);
        self.discovery().dismiss_lookups(is_gone);
        self.flows().dismiss_from_flows(is_gone);
        self.follows().dismiss_follows(is_gone);
        self.store().dismiss(is_gone);
    }
}
