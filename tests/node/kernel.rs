//! What a kernel needs of a node, to stand in for the rest of a ship.

use mesa_serf_proto::host::{Content, FlowName, Notice, Reply, Request, SnubList, Space};

use crate::support::*;

#[test]
fn the_flow_of_a_first_contact_is_named_and_takes_boons() {
    let (zod, nec) = Node::pair();
    nec.route(ZOD, zod.address);
    let (mut kernel, mut gall) = (zod.host(), nec.host());
    kernel.perform(Request::Watch);
    for request in [
        Request::Ping { ship: ZOD },
        Request::Plea {
            flow: FlowName { ship: ZOD, name: 1u32.into() },
            token: 1,
            vane: "g".into(),
            path: noun("/gf"),
            payload: Content::Noun(noun("[0 ~]")),
        },
    ] {
        let plea = gall.send(request);
        assert_eq!(gall.done(&plea), None);
    }

    let (_, notice) = kernel.find(|_, reply| matches!(reply, Reply::Notice(Notice::Greeted(_))));
    let Reply::Notice(Notice::Greeted(flow)) = notice else { unreachable!() };
    let flub = noun("[0 %flub %chat 5]");
    kernel.perform(Request::Boon { flow, token: 1, payload: Content::Noun(flub.clone()) });
    gall.find(|_, reply| matches!(reply, Reply::Boon { payload, .. } if *payload == flub));
}

#[test]
fn the_snub_list_can_be_read_back_after_a_restart() {
    let mut zod = Node::start(ZOD);
    let snubs = |zod: &Node| match zod.host().call(Request::Snubs) {
        Reply::Snubs { list, ships } => (list, ships),
        other => panic!("{other:?}"),
    };
    assert_eq!(snubs(&zod), (SnubList::Deny, vec![]));
    zod.host().perform(Request::Snub { list: SnubList::Allow, ships: vec![BUD, NEC] });
    zod.crash_and_resume();
    assert_eq!(snubs(&zod), (SnubList::Allow, vec![NEC, BUD]));
}

#[test]
fn a_host_can_serve_the_paths_of_ames_that_the_node_does_not() {
    let (zod, nec) = Node::pair();
    let (mut kernel, mut reader) = (zod.host(), nec.host());
    for (prefix, rest, value) in [
        ("/a/x/1//whey", "/13/~nec/c/x/1/base/sys/kelvin", "[%whey 13 1]"),
        ("/a/x/1//meta", "/~nec/flow/0/bak/cork", "[%message %gone ~]"),
    ] {
        kernel.perform(Request::Bind { prefix: path(prefix) });
        let read = reader.start_read(zod.source(Space::Private, &format!("{prefix}{rest}")));
        let Reply::Scry { ticket, reader: Some(NEC), .. } = kernel.receive().1 else { panic!() };
        kernel.perform(Request::Give { ticket, value: Some(noun(value)) });
        assert_eq!(reader.value(&read), noun(value));
    }
}
