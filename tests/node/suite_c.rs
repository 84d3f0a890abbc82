//! Ships whose keys are of suite C.

use mesa_serf_proto::host::{Audience, Request, Space};
use mesa_wire::Ship;
use serde_json::Value;

use crate::support::*;

#[test]
fn a_comet_attests_and_is_heard_in_either_protocol() {
    for (vector, protocol) in vectors().iter().zip(["mesa", "legacy", "mesa"]) {
        let ship = Ship::new(u128::from_le_bytes(bytes(&vector["comet"]).try_into().unwrap()));
        let comet = Node::start(Keys { ship, life: 1, rift: 0, ring: bytes(&vector["ring"]) });
        let zod = Node::start(ZOD);
        comet.meet(zod.identity());
        comet.route(ZOD, zod.address);
        comet.run(&["peer", "pin", "zod", protocol]).success();
        let mut host = comet.host();
        let ping = host.send(Request::Ping { ship: ZOD });
        assert_eq!(host.done(&ping), None);
        assert_eq!(zod.run(&["peer", "list", "--json"]).json()[0]["pass"], vector["pass"]);
    }
}

#[test]
fn a_ship_moves_to_such_keys_and_is_read_after_a_restart() {
    let (mut zod, nec) = Node::pair();
    let (vector, value) = (&vectors()[2], noun("[%atom 7]"));
    let keys = Keys { ship: ZOD, life: 2, rift: 0, ring: bytes(&vector["ring"]) };
    zod.host().perform(Request::Rekey { key_file: keys.file().into_bytes().into() });
    nec.run(&["peer", "add", "zod", vector["pass"].as_str().unwrap(), "--life", "2"]).success();
    zod.crash_and_resume();
    for (audience, space) in
        [(Audience::Public, Space::Public), (Audience::Ship(NEC), Space::Private)]
    {
        zod.host().publish(audience, "/note", &value);
        assert_eq!(nec.host().read(zod.source(space, "/note")), value);
    }
}

fn vectors() -> Vec<Value> {
    serde_json::from_str(include_str!("../data/vectors/suite-c.json")).unwrap()
}

fn bytes(hex: &Value) -> Vec<u8> {
    hex::decode(hex.as_str().unwrap()).unwrap()
}
