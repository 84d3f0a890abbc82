//! `mesa cork`

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use mesa_serf_proto::host::{Failure, FlowName, Reply, Request};
use mesa_wire::Ship;

use super::flows;
use crate::host::node::Node;
use crate::terminal::{args, interrupt};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The ship at the flow's other end
    ship: Ship,
    /// The flow's name, or else its bone, as `mesa flows` shows them
    flow: String,
    /// End it here and now, for a ship that is gone for good: its waiting pleas fail
    #[arg(long)]
    force: bool,
    /// Stop waiting for the ship after this long; the flow still closes once it answers
    #[arg(long, value_name = "SECS", default_value = "10", value_parser = args::seconds)]
    timeout: Duration,
}

pub(super) fn run(args: Args, pier: &Path) -> Result<()> {
    let Args { ship, flow: word, force, timeout } = args;
    let mut node = Node::connect(pier)?;
    let flows = flows::fetch(&mut node, Some(ship))?;
    let named = || flows.iter().filter_map(|flow| Some((flow.name.as_ref()?, flow.bone)));
    let found = named().find(|(name, _)| flows::show_name(name) == word);
    let found = found.or_else(|| named().find(|(_, bone)| bone.to_string() == word));
    let (name, _) = found.with_context(|| {
        format!("no host here has opened a flow {word} with {ship}; see `mesa flows`. A peer corks its own, and the one with no name carries pings")
    })?;
    let flow = FlowName { ship, name: name.clone() };
    if force {
        return node.perform(Request::Abandon { flow });
    }
    node.set_timeout(Some(timeout));
    interrupt::catch()?;
    close(&mut node, flow).map_err(|error| match error.is::<Failure>() {
        true => error,
        false => anyhow!("{error:#}; the flow closes once {ship} answers; use --force only if it is gone for good"),
    })
}

/// Corks a flow, and waits until its peer has agreed.
pub(super) fn close(node: &mut Node, flow: FlowName) -> Result<()> {
    let cork = node.send(Request::Cork { flow })?;
    loop {
        match node.receive()? {
            (id, Reply::Done { .. }) if id == cork => return Ok(()),
            (id, Reply::Fail(failure)) if id == cork => return Err(failure.into()),
            _ => {}
        }
    }
}
