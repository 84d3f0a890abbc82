//! Landlock. Each part is a rule set of its own, so that an older kernel enforces those it has.

use anyhow::{Result, bail};
use landlock::{
    ABI, Access, AccessFs, AccessNet, BitFlags, LandlockStatus, NetPort, PathBeneath, PathFd,
    Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetStatus, Scope, make_bitflags,
};

use super::Role;

/// The newest version whose rights have been tested here.
const TESTED_ABI: ABI = ABI::V6;

/// What the keyholder may do in its pier: keep plain files and directories.
const PIER_ACCESS: BitFlags<AccessFs> = make_bitflags!(AccessFs::{
    ReadFile | WriteFile | Truncate | MakeReg | RemoveFile | ReadDir | MakeDir | RemoveDir | Refer
});

/// The keyholder can open nothing outside its pier, and the others nothing at all.
pub(super) fn restrict_files(role: Role) -> Result<()> {
    let rules = Ruleset::default().handle_access(AccessFs::from_all(TESTED_ABI))?;
    enforce(rules, role, PIER_ACCESS, None, (ABI::V1, "5.13"))
}

pub(super) fn forbid_tcp(role: Role) -> Result<()> {
    let rules = Ruleset::default().handle_access(AccessNet::from_all(TESTED_ABI))?;
    let port = if let Role::RollerClient { port } = role { Some(port) } else { None };
    enforce(rules, role, AccessFs::Refer.into(), port, (ABI::V4, "6.7"))
}

/// No signals to other processes, and no connections to their abstract sockets.
pub(super) fn forbid_other_processes(role: Role) -> Result<()> {
    let rules = Ruleset::default().scope(Scope::from_all(TESTED_ABI))?;
    enforce(rules, role, AccessFs::Refer.into(), None, (ABI::V6, "6.12"))
}

/// Every rule set forbids moves between directories (`Refer`) unless it allows them by name.
fn enforce(
    rules: Ruleset,
    role: Role,
    pier_access: BitFlags<AccessFs>,
    open_port: Option<u16>,
    (first_abi, first_kernel): (ABI, &str),
) -> Result<()> {
    let mut rules = rules.handle_access(AccessFs::Refer)?.create()?;
    if let Role::Keyholder { pier } = role {
        rules = rules.add_rule(PathBeneath::new(PathFd::new(pier)?, pier_access))?;
    }
    if let Some(port) = open_port {
        rules = rules.add_rule(NetPort::new(port, AccessNet::ConnectTcp))?;
    }
    let status = rules.restrict_self()?;
    match status.landlock {
        LandlockStatus::NotEnabled => bail!("Landlock is turned off in this kernel"),
        LandlockStatus::NotImplemented => bail!("this kernel or container has no Landlock"),
        LandlockStatus::Available { effective_abi, .. }
            if effective_abi >= first_abi && status.ruleset != RulesetStatus::NotEnforced =>
        {
            Ok(())
        }
        LandlockStatus::Available { .. } => bail!("it needs Linux {first_kernel}"),
    }
}
