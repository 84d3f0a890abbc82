//! Lending each part its context: its own state, and that of the lower parts that it uses.

use std::any::Any;

use super::Node;
use super::status::{StatusCx, StatusRequests};
use crate::discovery::{Discovery, DiscoveryCx};
use crate::flow::{FlowCx, Flows};
use crate::follow::{FollowCx, Follows};
use crate::legacy::{Legacy, LegacyCx};
use crate::moons::{MoonCx, Moons};
use crate::pier::{Inspections, PierCx};
use crate::read::{ReadCx, Reads};
use crate::routes::{RouteCx, Routes};
use crate::runtime::{Part, Runtime, lend};
use crate::serve::{ServeCx, Server};
use crate::store::{Store, StoreCx};

/// Gives the node a method that lends each context, and has each part's later work get that.
macro_rules! parts {
    ($($part:ty: fn $name:ident() -> $cx:ident $fields:tt)*) => {
        impl Node {
            lend! { $(pub(crate) fn $name() -> $cx $fields)* }
        }

        $(impl Part for $part {
            type Cx<'a> = $cx<'a>;

            fn context(whole: &mut dyn Any) -> $cx<'_> {
                node(whole).$name()
            }
        })*
    };
}

parts! {
    StatusRequests: fn status() -> StatusCx { status }
    Legacy: fn legacy() -> LegacyCx { legacy, flows, reads, store, routes, keys }
    Inspections: fn pier() -> PierCx { store, keys }
    Server: fn server() -> ServeCx { server, flows, carrier = legacy, reads, store, routes, keys }
    Discovery: fn discovery() -> DiscoveryCx { discovery, flows, reads, store, routes, keys }
    Moons: fn moons() -> MoonCx { moons, flows, carrier = legacy, reads, store, routes, keys }
    Flows: fn flows() -> FlowCx { flows, carrier = legacy, reads, store, routes, keys }
    Follows: fn follows() -> FollowCx { follows, reads, store, routes, keys }
    Reads: fn reads() -> ReadCx { reads, store, routes, keys }
    Store: fn store() -> StoreCx { store, keys }
    Routes: fn routes() -> RouteCx { routes, keys }
}

impl Part for Runtime {
    type Cx<'a> = &'a mut Self;

    fn context(whole: &mut dyn Any) -> &mut Self {
        &mut node(whole).runtime
    }
}

fn node(whole: &mut dyn Any) -> &mut Node {
    whole.downcast_mut().expect("only the node runs continuations")
}
