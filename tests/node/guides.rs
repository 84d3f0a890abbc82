//! The commands in the manual's guides, run as they are written.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::*;

/// Stops at the first failure, and ends the nodes that the guide started.
const PRELUDE: &str = "set -euo pipefail; trap 'kill $(jobs -p) || true; wait' EXIT";

#[test]
fn moving_files() {
    follow("files.md", "for you alone\nfirst\nsecond\n");
}

#[test]
fn running_a_relay() {
    follow("relay.md", "hello\n");
}

#[test]
fn writing_a_host() {
    follow("hosts.md", "~nec %g /orders [%buy 4]\n");
}

#[test]
fn backup_and_recovery() {
    follow("recovery.md", "/notes");
}

fn follow(guide: &str, expected: &str) {
    let Some(network) = Namespace::new() else {
        return skip("its fixed ports need a network namespace, and so root and `ip`");
    };
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/guides").join(guide);
    let page = fs::read_to_string(page).unwrap();
    let blocks = page.split("```sh").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let script: String = [PRELUDE].into_iter().chain(blocks).collect();

    let programs = Path::new(env!("CARGO_BIN_EXE_mesa")).parent().unwrap();
    let search_path = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
    let (folder, mut shell) = (scratch(), Command::new("bash"));
    shell.args(["-c", &script]).current_dir(folder.path()).env("PATH", search_path);
    let output = network.enter(|| Job::start(&mut shell)).finish().text();
    assert_eq!(output.matches(expected).count(), 1, "{output}");
}
