//! The TypeScript host in `examples/host`, which uses a noun library that is not ours.

use std::process::Command;

use crate::support::*;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/host/dist/host.js");

#[test]
#[ignore = "needs `npm ci && npm run build` in examples/host; `.ci/run` runs it"]
fn it_publishes_reads_and_answers_pleas() {
    let (zod, nec) = Node::pair();
    nec.route(ZOD, zod.address);
    let start = |node: &Node, args: &[&str]| {
        let mut host = Job::start(Command::new("node").arg(SCRIPT).arg(node.pier()).args(args));
        let printed = wait_for("the host to listen", || {
            assert!(host.is_running());
            String::from_utf8(host.stdout()).ok().filter(|printed| printed.contains("listening"))
        });
        (host, printed)
    };
    let (_server, _) = start(&zod, &[]);
    let (_reader, printed) = start(&nec, &["0"]);
    assert!(printed.contains("read hello from TypeScript"), "{printed}");

    let echo = nec.run(&["poke", "zod", "g", "/echo", "[%hello 42]", "--boons=1"]).text();
    assert!(echo.contains("[%hello 42]"), "{echo}");
    let nacked = nec.run(&["poke", "zod", "g", "/other", "~"]);
    assert!(!nacked.status.success() && nacked.stderr.contains("/echo"), "{}", nacked.stderr);
}
