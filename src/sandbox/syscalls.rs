//! Seccomp: the system calls that each process may make. Any other fails with `EPERM`.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use libc::c_long;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use super::Role;

const ALL: &[c_long] = &[
    // Descriptors that are already open.
    libc::SYS_write,
    libc::SYS_writev,
    libc::SYS_recvfrom,
    libc::SYS_recvmsg,
    libc::SYS_sendto,
    libc::SYS_sendmsg,
    libc::SYS_getsockopt,
    libc::SYS_shutdown,
    libc::SYS_close,
    libc::SYS_ppoll,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_poll,
    // Memory.
    libc::SYS_brk,
    libc::SYS_madvise,
    libc::SYS_mremap,
    libc::SYS_munmap,
    // The runtime.
    libc::SYS_clock_gettime,
    libc::SYS_futex,
    libc::SYS_getpid,
    libc::SYS_getrandom,
    libc::SYS_gettid,
    libc::SYS_restart_syscall,
    libc::SYS_rt_sigaction,
    libc::SYS_rt_sigprocmask,
    libc::SYS_rt_sigreturn,
    libc::SYS_sched_yield,
    libc::SYS_sigaltstack,
    libc::SYS_exit,
    libc::SYS_exit_group,
];

/// The driver can use the ring that it built and restricted, but cannot make or change one.
const DRIVER: &[c_long] =
    &[libc::SYS_io_uring_enter, libc::SYS_recvmmsg, libc::SYS_sendmmsg, libc::SYS_getsockname];

const ROLLER_CLIENT: &[c_long] = &[libc::SYS_connect, libc::SYS_setsockopt];

const KEYHOLDER: &[c_long] = &[
    // Files, which Landlock keeps to the pier.
    libc::SYS_openat,
    libc::SYS_read,
    libc::SYS_readv,
    libc::SYS_pread64,
    libc::SYS_preadv,
    libc::SYS_pwrite64,
    libc::SYS_pwritev,
    libc::SYS_lseek,
    libc::SYS_copy_file_range,
    libc::SYS_fsync,
    libc::SYS_fdatasync,
    libc::SYS_ftruncate,
    libc::SYS_fallocate,
    libc::SYS_flock,
    libc::SYS_fchmod,
    libc::SYS_fstat,
    libc::SYS_fstatfs,
    libc::SYS_newfstatat,
    libc::SYS_statx,
    libc::SYS_getdents64,
    libc::SYS_mkdirat,
    libc::SYS_renameat2,
    libc::SYS_unlinkat,
    libc::SYS_dup,
    // Hosts, and the event loop.
    libc::SYS_accept4,
    libc::SYS_eventfd2,
    libc::SYS_epoll_create1,
    libc::SYS_epoll_ctl,
    libc::SYS_epoll_pwait,
    libc::SYS_clock_nanosleep,
    libc::SYS_nanosleep,
    // Threads. An earlier filter answers `clone3`.
    libc::SYS_clone3,
    libc::SYS_rseq,
    libc::SYS_sched_getaffinity,
    libc::SYS_set_robust_list,
];

/// The older calls that the C library uses for the same jobs, and those that the libc crate does
/// not name on every machine.
const KEYHOLDER_ON_THIS_MACHINE: &[c_long] = cfg_select! {
    target_arch = "x86_64" => {
        &[
            libc::SYS_open,
            libc::SYS_stat,
            libc::SYS_lstat,
            libc::SYS_mkdir,
            libc::SYS_rmdir,
            libc::SYS_rename,
            libc::SYS_unlink,
            libc::SYS_epoll_wait,
            libc::SYS_renameat,
            libc::SYS_sync_file_range,
            libc::SYS_fadvise64,
        ]
    }
    // `renameat`, `sync_file_range` and `fadvise64`.
    _ => { &[38, 84, 223] }
};

/// For each allowed call, the cases in which it is allowed. No cases means always.
type Rules = BTreeMap<c_long, Vec<SeccompRule>>;

pub(super) fn restrict(role: Role) -> Result<()> {
    let mut rules = Rules::new();
    let mut fcntl = vec![libc::F_GETFD, libc::F_SETFD, libc::F_GETFL, libc::F_SETFL];
    allow(&mut rules, ALL);
    for call in [libc::SYS_mmap, libc::SYS_mprotect] {
        rules.insert(call, vec![argument(2, SeccompCmpOp::MaskedEq(libc::PROT_EXEC as u64), 0)?]);
    }
    rules.insert(libc::SYS_ioctl, one_of(1, &[libc::FIONBIO as i32])?);
    // Only so that it can abort.
    rules.insert(libc::SYS_tgkill, one_of(0, &[std::process::id().cast_signed()])?);

    match role {
        Role::Driver => {
            allow(&mut rules, DRIVER);
            // Standard error may be a terminal, where someone may be typing.
            for call in [libc::SYS_read, libc::SYS_readv] {
                rules.insert(call, vec![argument(0, SeccompCmpOp::Ne, libc::STDERR_FILENO)?]);
            }
        }
        Role::RollerClient { .. } => {
            allow(&mut rules, ROLLER_CLIENT);
            rules.insert(libc::SYS_socket, vec![tcp(libc::AF_INET)?, tcp(libc::AF_INET6)?]);
        }
        Role::Keyholder { .. } => {
            allow(&mut rules, KEYHOLDER);
            allow(&mut rules, KEYHOLDER_ON_THIS_MACHINE);
            fcntl.extend([
                libc::F_DUPFD_CLOEXEC,
                libc::F_OFD_GETLK,
                libc::F_OFD_SETLK,
                libc::F_OFD_SETLKW,
            ]);
            let thread = libc::CLONE_THREAD;
            rules.insert(
                libc::SYS_clone,
                vec![argument(0, SeccompCmpOp::MaskedEq(thread as u64), thread)?],
            );
            rules.insert(libc::SYS_prctl, one_of(0, &[libc::PR_SET_NAME])?);
            // A filter cannot see `clone3`'s flags. Told that it is missing, libc uses `clone`.
            let clone3 = Rules::from([(libc::SYS_clone3, Vec::new())]);
            install(clone3, SeccompAction::Errno(libc::ENOSYS as u32), SeccompAction::Allow)?;
        }
    }
    rules.insert(libc::SYS_fcntl, one_of(1, &fcntl)?);
    install(rules, SeccompAction::Allow, SeccompAction::Errno(libc::EPERM as u32))
}

fn allow(rules: &mut Rules, calls: &[c_long]) {
    rules.extend(calls.iter().map(|&call| (call, Vec::new())));
}

fn condition(index: u8, comparison: SeccompCmpOp, value: i32) -> Result<SeccompCondition> {
    let value = value.cast_unsigned().into();
    Ok(SeccompCondition::new(index, SeccompCmpArgLen::Dword, comparison, value)?)
}

fn argument(index: u8, comparison: SeccompCmpOp, value: i32) -> Result<SeccompRule> {
    Ok(SeccompRule::new(vec![condition(index, comparison, value)?])?)
}

/// A socket of the one protocol whose ports Landlock guards.
fn tcp(family: i32) -> Result<SeccompRule> {
    let values = [family, libc::SOCK_STREAM | libc::SOCK_CLOEXEC, 0];
    let conditions = (0..).zip(values).map(|(index, it)| condition(index, SeccompCmpOp::Eq, it));
    Ok(SeccompRule::new(conditions.collect::<Result<_>>()?)?)
}

fn one_of(index: u8, values: &[i32]) -> Result<Vec<SeccompRule>> {
    values.iter().map(|&value| argument(index, SeccompCmpOp::Eq, value)).collect()
}

fn install(rules: Rules, listed: SeccompAction, otherwise: SeccompAction) -> Result<()> {
    let machine =
        std::env::consts::ARCH.try_into().context("there is no filter for this processor")?;
    let program = BpfProgram::try_from(SeccompFilter::new(rules, otherwise, listed, machine)?)?;
    seccompiler::apply_filter(&program).context("the kernel refused the filter")
}
