//! A world of ships, with its own clock, network and disks. One seed decides all that happens in it.

mod agenda;
mod channel;
mod disk;
mod driver;
mod file;
mod history;
mod hosts;
mod keyholder;
mod light_reader;
mod memory;
mod nat;
mod network;
mod pipe;
mod ship;
mod violation;
mod world;

use agenda::{Agenda, earliest, from_instant, to_instant};
pub(crate) use agenda::{Time, micros, millis, seconds, up_to};
pub(crate) use channel::{Bottleneck, Conditions, Usage};
pub(crate) use disk::{Defect, DiskFault, Files, HostFile, SimDisk};
pub(crate) use driver::Machine;
pub(crate) use file::Image;
pub(crate) use hosts::{Session, Task};
pub(crate) use light_reader::LightReader;
pub(crate) use nat::{Nat, NatKind};
use network::Datagram;
pub(crate) use ship::{Crash, Spec};
pub(crate) use violation::{Check, Violation};
pub(crate) use world::{ShipId, TaskId, World};

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;
