//! The seam between flows and the two protocols that carry them.

use std::net::SocketAddr;

use super::FlowId;
use crate::node::Node;

impl Node {
    /// Starts on a flow's next message, if it has one that is not under way.
    pub(super) fn send_next(&mut self, id: FlowId) {
        if !self.fail_lost_plea(id) && self.is_vetted(id) && self.send_next_in_ames(id) {
            self.send_next_in_mesa(id);
        }
    }

    /// Answers whoever sent a message whose ack now exists.
    pub(super) fn announce_ack(&mut self, id: FlowId, number: u64) {
        // A peer that sent in both settles on the one that answers first.
        self.announce_ack_in_mesa(id, number);
        self.announce_ack_in_ames(id, number);
    }

    /// Gets the rest of the message that a flow awaits, if there is one.
    pub(super) fn pull(&mut self, id: FlowId, via: Vec<SocketAddr>) {
        if !self.assemble(id) {
            self.pull_in_mesa(id, via);
        }
    }
}
