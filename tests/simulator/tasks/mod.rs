//! What the hosts do, and what they check.

mod call;
mod flows;
mod ledger;
mod series;
mod values;

pub(crate) use call::{call, identity, send};
pub(crate) use flows::{Flow, Pleader, Sink};
pub(crate) use ledger::{Clerk, Entry, Ledger};
pub(crate) use series::{Append, Latest, Subscribe};
pub(crate) use values::{Publish, Read, Save, Unpublish, Value};

use crate::model::{Check, Violation};

fn unexpected(reply: &mesa_serf_proto::host::Reply) -> Result<(), Violation> {
    Check::Protocol.fail(format!("an unexpected reply: {:.200}", format!("{reply:?}")))
}
