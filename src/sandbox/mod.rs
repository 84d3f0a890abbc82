//! What the kernel lets each of the node's confined processes do.
//!
//! Seccomp limits which system calls a process can make, and Landlock what those calls can reach.

mod filesystem;
mod privileges;
mod syscalls;
#[cfg(test)]
mod tests;

use std::path::Path;

use mesa_serf_proto::control::SandboxLayer;

type Enter = fn(Role) -> anyhow::Result<()>;

/// In the order that they are entered. Seccomp is last, as it forbids entering the others.
const LAYERS: [(&str, Enter); 7] = [
    ("no_new_privs", |_| privileges::forbid_new()),
    ("no_core_dumps", |_| privileges::forbid_dumps()),
    ("no_capabilities", |_| privileges::drop_capabilities()),
    ("landlock", filesystem::restrict_files),
    ("landlock_network", filesystem::forbid_tcp),
    ("landlock_scopes", filesystem::forbid_other_processes),
    ("seccomp", syscalls::restrict),
];

#[derive(Clone, Copy)]
pub(crate) enum Role<'a> {
    Driver,
    Keyholder {
        pier: &'a Path,
    },
    /// It may connect to this TCP port, on any machine.
    RollerClient {
        port: u16,
    },
}

/// Confines the calling thread, and those that it starts, with every layer that the kernel has.
pub(crate) fn enter(role: Role) -> Vec<SandboxLayer> {
    let layers = LAYERS.map(|(name, enter)| {
        let missing = enter(role).err().map(|error| format!("{error:#}"));
        missing.iter().for_each(|reason| tracing::debug!("running without {name}: {reason}"));
        SandboxLayer { name: name.to_owned(), missing }
    });
    layers.into()
}

pub(crate) fn turned_off() -> Vec<SandboxLayer> {
    let missing = || Some("turned off by --no-sandbox".to_owned());
    LAYERS.map(|(name, _)| SandboxLayer { name: name.to_owned(), missing: missing() }).into()
}
