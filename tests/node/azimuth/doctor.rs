//! `mesa doctor`, on ways that are broken at each step. A whole one is in the `world`.

use std::time::Duration;

use serde_json::Value;

use super::roller::Roller;
use crate::support::*;

/// Each step and its result, as in "node=ok keys=fail", and the whole report.
pub(super) fn results(outcome: Outcome) -> (String, String) {
    let report: Value = serde_json::from_slice(&outcome.stdout).unwrap();
    assert_eq!(report["healthy"], outcome.status.success());
    let steps = report["steps"].as_array().unwrap().iter().map(|step| {
        let [name, result] = ["step", "result"].map(|field| step[field].as_str().unwrap());
        assert_eq!(step["next"].is_string(), ["fail", "warn"].contains(&result));
        format!("{name}={result}")
    });
    (Vec::from_iter(steps).join(" "), report.to_string())
}

fn examine(mut command: std::process::Command, roller: &Roller) -> (String, String) {
    command.env_clear().env("SSL_CERT_FILE", roller.certificate()).arg("--json");
    results(Job::start(&mut command).finish())
}

#[test]
fn with_no_node_it_still_checks_a_key_file_and_the_clock() {
    let (roller, launch) = (Roller::start(), Launch::new(ZOD));
    let key_file = launch.pier().with_file_name("key");
    let args = ["doctor", "--roller", &roller.url(), "--key-file", key_file.to_str().unwrap()];
    // The pier says where its galaxy is, so no name is looked up.
    roller.set(ZOD);
    let mut node = roller.lead(launch).under(Socket::new().address()).start();
    node.stop(nix::sys::signal::Signal::SIGTERM).success();
    let (steps, _) = examine(node.command(&args), &roller);
    assert!(steps.starts_with("node=fail keys=ok clock=ok name=skip galaxy=skip"), "{steps}");

    roller.set(Keys::new(ZOD, 4, 0));
    roller.state().clock_lead = Duration::from_secs(3600);
    let (steps, report) = examine(node.command(&args), &roller);
    assert!(steps.starts_with("node=fail keys=fail clock=fail"), "{steps}");
    assert!(report.contains("at life 4, and the key file's newest life is 1"), "{report}");
    assert!(report.contains("behind the roller"), "{report}");
}

#[test]
fn it_names_the_first_ship_on_the_way_that_is_down() {
    let roller = Roller::start();
    let zod = roller.start_ship(ZOD);
    roller.set(STAR);
    roller.set(PLANET);
    let launch = roller.lead(Launch::new(PLANET)).flags(&["--socket-buffer", "64KiB"]);
    let planet = launch.under(zod.address).start();
    let (steps, report) = examine(planet.command(&["doctor"]), &roller);
    let expected =
        "node=ok keys=ok clock=ok name=skip galaxy=ok stun=ok sponsor=fail nat=ok buffers=ok";
    assert_eq!(steps, expected, "{report}");
    assert!(report.contains("~marzod does not answer"), "{report}");
}

#[test]
fn it_tells_of_a_galaxy_that_is_silent_and_of_keys_that_azimuth_has_left() {
    let (roller, zod) = (Roller::start(), Socket::new());
    [ZOD, STAR].into_iter().for_each(|ship| roller.set(ship));
    let star = roller.lead(Launch::new(STAR)).under(zod.address()).start();
    roller.set(Keys::new(STAR, 2, 0));
    let (steps, report) = examine(star.command(&["doctor"]), &roller);
    assert!(
        steps.contains("keys=fail clock=ok name=skip galaxy=fail stun=fail sponsor=skip nat=fail"),
        "{steps}"
    );
    assert!(report.contains("mesa rekey") && report.contains("firewall"), "{report}");
}

#[test]
fn a_node_that_was_told_of_no_network_is_told_how_to_join_one() {
    let outcome = Node::start(STAR).run(&["doctor"]);
    let text = String::from_utf8(outcome.stdout).unwrap();
    assert!(text.contains("fail  name ") && text.contains("next: run it with --roller"), "{text}");
    assert!(
        outcome.stderr.contains("these steps failed: name, galaxy") && !outcome.status.success()
    );
}
