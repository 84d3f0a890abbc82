//! Every message against its form in the manual, and the client against a scripted node.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixListener;
use std::thread;
use std::time::Duration;

use mesa_wire::{Atom, Noun, Ship};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::newt::HEADER_BYTES;

/// A message's noun, and part of what it must decode to.
const REQUESTS: &[(&str, &str)] = &[
    ("%hello 1", "Hello { version: 1 }"),
    ("%status ~", "Status"),
    ("%cancel 5", "Cancel { target: 5 }"),
    ("%watch ~", "Watch"),
    ("%check ~", "Check"),
    ("%snapshot 7", "Snapshot { proof: 7, file"),
    ("%keen 1 %a %b ~", "ship: ~nec, path: /a/b, space: Public, via: [] }, progress: false"),
    ("%chum 1 %a ~", "space: Private, via: [] }, progress: false"),
    (
        "%read [1 [%a ~] [%shut 4] [%if 0x7f00.0001 80] ~] 0",
        "Group(4), via: [127.0.0.1:80] }, progress: true",
    ),
    ("%save [1 ~ [%chum ~] ~] %jam 'x' ~ 9", "form: Jam, label: \"x\", pace: Some(9), file"),
    ("%stream [1 ~ [%chum ~] ~] %jam ~ 9", "form: Jam, bookmark: Some(9), file"),
    ("%pace 5 6", "Pace { target: 5, bytes: 6 }"),
    ("%downloads ~", "Downloads"),
    ("%discard 1 %a ~", "Discard { ship: ~nec, path: /a }"),
    ("%grow [%a ~] %atom 3", "audience: Public, path: /a, value: Noun([%atom 3])"),
    ("%publish [%chum 1] [%a ~] %noun %atom 3", "audience: Ship(~nec), path: /a, value: Noun("),
    ("%publish [%shut 2] [%a ~] %mime %text %plain ~", "Mime { media_type: /text/plain, file"),
    ("%publish [%publ ~] [%a ~] %jam ~", "value: Jam(File"),
    ("%unpublish [%shut 2] %a ~", "Unpublish { audience: Group(2), path: /a }"),
    ("%values ~ 3", "Values { after: Some(3) }"),
    ("%bind %a ~", "Bind { prefix: /a }"),
    ("%give 3 ~ %atom 4", "Give { ticket: 3, value: Some([%atom 4]) }"),
    ("%group-create 2", "GroupCreate { group: 2 }"),
    ("%snubs 0", "Snubs"),
    ("%group-add 1 2 3", "GroupAdd { ship: ~nec, group: 2"),
    ("%group-add 1 2 'a key of more than thirty-two bytes'", "GroupAddLong { ship: ~nec, group: 2"),
    ("%group-remove 1 2", "GroupRemove { ship: ~nec, group: 2 }"),
    ("%groups ~", "Groups"),
    ("%group-grant 1 2", "GroupGrant { group: 2, ship: ~nec }"),
    ("%group-fetch 1 2 [%is 1 80] ~", "GroupFetch { ship: ~nec, group: 2, via: [[::1]:80] }"),
    ("%meet 1 2 3 4 ~ 0", "ship: ~nec, life: 2, rift: 3, pass: 4, sponsor: Some(~zod)"),
    ("%peer-remove 1", "PeerRemove { ship: ~nec }"),
    ("%peers ~", "Peers"),
    ("%look-ups ~", "LookUps"),
    ("%rekey 4 'abc'", "Rekey"),
    ("%snub %deny 0 1 ~", "Snub { list: Deny, ships: [~zod, ~nec] }"),
    ("%dear 1 0x7f00.0002 80", "Dear { ship: ~nec, lane: 127.0.0.2:80 }"),
    ("%lane 1 %is 1 80", "Dear { ship: ~nec, lane: [::1]:80 }"),
    ("%prod 1 ~", "Prod { ships: [~nec] }"),
    ("%tame 1", "Tame { ship: ~nec }"),
    ("%pin 1 ~ %legacy", "Pin { ship: ~nec, protocol: Some(Legacy) }"),
    ("%protocols ~", "Protocols"),
    ("%plea 1 2 3 4 5 6", "ship: ~nec, name: 2 }, token: 3, vane: 4, path: 5, payload: Noun(6)"),
    ("%plea-file 1 2 3 4 5 %jam ~", "token: 3, vane: 4, path: 5, payload: Jam("),
    ("%resume 1 2", "Resume { flow: FlowName { ship: ~nec, name: 2 } }"),
    ("%took 1 2 3", "Took { flow: FlowName { ship: ~nec, name: 2 }, number: 3 }"),
    ("%cork 1 2", "Cork { flow: FlowName { ship: ~nec, name: 2 } }"),
    ("%abandon 1 2", "Abandon { flow: FlowName { ship: ~nec, name: 2 } }"),
    ("%flows ~ 1", "Flows { ship: Some(~nec) }"),
    ("%ping 1", "Ping { ship: ~nec }"),
    ("%way 1", "Way { ship: ~nec }"),
    ("%sink ~", "Sink"),
    ("%done 1 2 3 4 ~ 5 6", "ship: ~nec, rift: 2, bone: 3 }, number: 4, error: Some([5 6])"),
    ("%boon 1 2 3 4 5", "rift: 2, bone: 3 }, token: 4, payload: Noun(5)"),
    ("%boon-file 1 2 3 4 %jam ~", "token: 4, payload: Jam("),
    (
        "%append [%publ ~] [%a ~] [~ 2] %noun %atom 3",
        "path: /a, number: Some(2), value: Noun([%atom 3])",
    ),
    (
        "%rock [%shut 1] [%a ~] ~ %jam ~",
        "Rock { audience: Group(1), path: /a, number: None, value: Jam(",
    ),
    ("%series [%publ ~] [%a ~] ~ %keep 2", "retention: Some(Keep(2))"),
    ("%series [%publ ~] [%a ~] ~ %clear ~", "retention: Some(Clear)"),
    ("%pine 1 [%a ~] [%chum ~] ~", "Pine { source: Source { ship: ~nec, path: /a, space: Private"),
    ("%follow [1 ~ [%publ ~] ~] %afresh ~", "start: Afresh"),
    ("%follow [1 ~ [%publ ~] ~] %after 2 ~ 3", "After(Place { number: 2, rift: Some(3) })"),
    ("%follow [1 ~ [%publ ~] ~] %saved 'x'", "start: Saved(\"x\")"),
    ("%place [1 ~ [%publ ~] ~] 'x' ~ 2 ~", "Some(Place { number: 2, rift: None })"),
    ("%export [%chum 1] %a ~", "Export { audience: Ship(~nec), path: /a, file"),
    ("%stream-export [%chum 1] [%a ~] ~", "Ship(~nec), path: /a, bookmark: None, file"),
    ("%bundle [1 ~ [%publ ~] ~] 'x'", "label: \"x\", file"),
    ("%stream-bundle [1 ~ [%publ ~] ~] ~", "via: [] }, bookmark: None, file"),
    ("%import 0", "Import { serve: true, file"),
    ("%lend 1 2 %a ~", "ship: ~nec, rift: 2, path: /a }, file"),
    ("%replicas ~", "Replicas"),
    ("%evict 1 2 %a ~", "Evict { name: WireName { ship: ~nec, rift: 2, path: /a } }"),
    ("%name 1 ~ [%publ ~] ~", "Name { source"),
    ("%folder 1 [%a ~] ~ 'x'", "ship: ~nec, prefix: /a, location: Some(\"x\")"),
    ("%folders ~", "Folders"),
];

const REPLIES: &[(&str, &str)] = &[
    ("%okay ~", "Okay"),
    ("%fail %taken 'why not'", "tag: \"taken\", text: \"why not\""),
    ("%hello 2 1 3 4", "version: 2, ship: ~nec, life: 3, rift: 4"),
    ("%status '{}'", "json: \"{}\""),
    ("%notice %quiet 1", "Quiet { ship: ~nec }"),
    ("%notice %heard 1", "Heard { ship: ~nec }"),
    ("%notice %clog 1 2 3", "Clog(PeerFlow { ship: ~nec, rift: 2, bone: 3 })"),
    ("%notice %corked 1 2 3", "Corked(PeerFlow"),
    ("%notice %greeted 1 2 3", "Greeted(PeerFlow"),
    ("%snubs %deny 1 2 0", "Snubs { list: Deny, ships: [~nec, ~bud] }"),
    ("%notice %breach 1 2", "Breach { ship: ~nec, rift: 2 }"),
    ("%notice %stranger 1", "Stranger { ship: ~nec }"),
    ("%notice %damaged %a ~", "Damaged { path: /a }"),
    ("%sage %atom 3", "Sage { value: [%atom 3] }"),
    ("%progress 1 2 3", "done: 1, total: 2, ready: 3"),
    ("%waiting %keys 'x'", "reason: Keys, text: \"x\""),
    ("%piece 1 2 ~ 3", "Piece { start: 1, end: 2, bookmark: Some(3) }"),
    ("%saved 3", "Saved { bytes: 3 }"),
    ("%downloads [1 ~ [%publ ~] 'x' 2 3 0] ~", "label: \"x\", done: 2, total: 3, active: true"),
    ("%values [[[%publ ~] [%a ~] 2] ~] ~ 3", "path: /a, bytes: 2 }], next: Some(3)"),
    ("%scry 2 [%a ~] ~ 1", "ticket: 2, path: /a, reader: Some(~nec)"),
    ("%look-up 1 0", "LookUp { ship: ~nec, awaited: true }"),
    ("%groups [1 2] ~", "Groups([(~nec, 2)])"),
    ("%peers [1 2 3 4 ~] ~", "life: 2, rift: 3, pass: 4, sponsor: None"),
    ("%checked ['journal' 'why' 0] ~", "file: \"journal\", text: \"why\", mended: true"),
    (
        "%flows [1 4 0 [~ 2] 5 6 %ack] ~",
        "bone: 4, ours: true, name: Some(2), queued: 5, arrived: 6",
    ),
    ("%way '{}'", "Way { json: \"{}\" }"),
    ("%done ~", "Done { error: None }"),
    ("%boon 1 2", "Boon { number: 1, payload: 2 }"),
    ("%boon-file 1", "BoonFile { number: 1, file"),
    ("%plea 1 2 3 4 5 6 7", "rift: 2, bone: 3 }, number: 4, vane: 5, path: 6, payload: 7"),
    ("%plea-file 1 2 3 4", "rift: 2, bone: 3 }, number: 4, file"),
    ("%waiting %nigh 'x'", "reason: Unbound"),
    ("%notice %two-values 1 2 %a ~", "TwoValues { name"),
    ("%span 1 2 ~ 3", "oldest: 1, latest: 2, rock: Some(3)"),
    ("%latest [1 2 ~] %a ~", "latest: 2, rock: None }, path: /a"),
    ("%case 3 [%wave 1] %atom 2", "rift: 3, case: Wave(1), value: [%atom 2]"),
    ("%case-at 3 [%rock 1] %a ~", "rift: 3, case: Rock(1), path: /a"),
    ("%missed 1 2", "first: 1, last: 2"),
    ("%replicas [[1 2 %a ~] 3 1] ~", "bytes: 3, served: false"),
    ("%name [1 2 %a ~] 0", "held: true"),
    ("%folders [1 [%a ~] 'x'] ~", "prefix: /a, location: \"x\""),
];

type Decoded<T> = Result<(RequestId, T), (RequestId, Failure)>;

fn jam(message: &str) -> Vec<u8> {
    format!("[9 {message}]").parse::<Noun>().unwrap().jam()
}

fn check_forms<T: Debug>(
    forms: &[(&str, &str)],
    decode: fn(&[u8], &mut VecDeque<File>) -> Decoded<T>,
    encode: fn(T, &RequestId) -> Frame,
) {
    for (text, meaning) in forms {
        let mut files = VecDeque::from([tempfile::tempfile().unwrap()]);
        let (id, message) = decode(&jam(text), &mut files).expect(text);
        assert!(format!("{message:?}").contains(meaning), "{text} gave {message:?}");
        let frame = encode(message, &id);
        assert_eq!(frame.bytes[HEADER_BYTES..], jam(text), "{text}");
        assert_eq!(frame.file.is_some(), files.is_empty(), "{text}");
    }
}

fn refusal(body: &[u8]) -> (u64, Failure) {
    let (id, failure) = Request::decode(body, &mut VecDeque::new()).unwrap_err();
    (id.to_u64().unwrap(), failure)
}

#[test]
fn every_message_has_its_documented_form() {
    check_forms(REQUESTS, Request::decode, Request::encode);
    check_forms(REPLIES, Reply::decode, Reply::encode);
}

#[test]
fn a_bad_request_is_refused_under_its_id() {
    let long = "x".repeat(65);
    for (text, tag, cause) in [
        ("%frob ~", "unknown", "%frob"),
        ("%keen 1", "malformed", "more fields"),
        ("%keen [1 2] ~", "malformed", "ship"),
        ("%keen 1 'a/b' ~", "malformed", "slash"),
        ("%grow ~ 5", "malformed", "cell"),
        ("%publish [%publ ~] ~ %noun 5", "malformed", "cell"),
        ("%publish [%publ ~] ~ %jam ~", "malformed", "file"),
        ("%done 1 2 3 4 ~ 5", "malformed", "cell"),
        ("%give 1 2", "malformed", "unit"),
        ("%dear 1 2 65.536", "malformed", "16-bit"),
        ("%rekey 1 'ab'", "malformed", "limit"),
        ("0x1b5b ~", "malformed", "tag"),
        (&format!("%cork 1 '{long}'"), "malformed", "64 bytes"),
        (&format!("%group-fetch 1 2 {}~", "[%if 1 2] ".repeat(9)), "malformed", "8 items"),
    ] {
        let (id, failure) = refusal(&jam(text));
        assert_eq!((id, failure.tag.as_str()), (9, tag), "{text}");
        assert!(failure.text.contains(cause), "{text}: {failure}");
    }
    let long_id = Noun::tuple([long.as_str().into(), "sink".into(), Noun::NULL]);
    for body in [vec![], vec![0xff], Noun::NULL.jam(), long_id.jam()] {
        assert_eq!(refusal(&body).0, 0);
    }
}

#[test]
fn an_exploding_noun_is_carried_or_refused_without_being_expanded() {
    let bomb = (0..60).fold(Noun::from(1u32), |noun, _| Noun::cell(noun.clone(), noun));
    let request =
        |tag: &str, head| Noun::tuple([9u32.into(), tag.into(), head, bomb.clone()]).jam();
    assert_eq!(refusal(&request("keen", 1u32.into())).1.tag, "malformed");
    let grow = request("grow", Noun::NULL);
    let (id, decoded) = Request::decode(&grow, &mut VecDeque::new()).unwrap();
    assert_eq!(decoded.encode(&id).bytes[HEADER_BYTES..], grow);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

    #[test]
    fn whatever_a_damaged_request_decodes_to_can_be_sent_on(
        (text, _) in prop::sample::select(REQUESTS),
        bit in any::<prop::sample::Index>(),
    ) {
        let mut body = jam(text);
        let bit = bit.index(8 * body.len());
        body[bit / 8] ^= 1 << (bit % 8);
        if let Ok((id, request)) = Request::decode(&body, &mut VecDeque::new()) {
            let meaning = format!("{request:?}");
            let frame = request.encode(&id);
            let (_, again) = Request::decode(&frame.bytes[HEADER_BYTES..], &mut VecDeque::new()).unwrap();
            prop_assert_eq!(format!("{again:?}"), meaning);
        }
    }
}

/// A client of a node that reads no request until its answers to the last one are written.
fn scripted(pier: &std::path::Path, answer: fn(&RequestId, Request) -> Vec<Frame>) -> Client {
    let directory = File::open(pier).unwrap();
    let address = format!("/proc/self/fd/{}/{SOCKET_NAME}", directory.as_raw_fd());
    let listener = UnixListener::bind(address).unwrap();
    thread::spawn(move || {
        let mut host = Connection::new(listener.accept().unwrap().0);
        while let Ok(Some(Received::Frame(body))) = host.receive() {
            let (id, request) = Request::decode(&body, host.files()).unwrap();
            answer(&id, request).into_iter().for_each(|frame| host.queue(frame));
            host.flush().unwrap();
        }
    });
    Client::connect(pier).unwrap()
}

#[test]
fn thousands_of_pipelined_requests_do_not_deadlock() {
    let pier = tempfile::tempdir().unwrap();
    let mut client =
        scripted(pier.path(), |id, _| vec![Reply::Status { json: "x".repeat(1000) }.encode(id)]);
    let ids: Vec<_> = (0..5000).map(|_| client.send(Request::Status).unwrap()).collect();
    assert_eq!(client.status().unwrap().len(), 1000);
    for id in ids {
        assert_eq!(client.receive().unwrap().0, id);
    }
    assert!(client.receive_timeout(Duration::from_millis(1)).unwrap().is_none());
}

#[test]
fn a_client_skips_later_replies_and_reports_failures_under_a_long_path() {
    let pier = tempfile::Builder::new().prefix(&"p".repeat(150)).tempdir().unwrap();
    let mut client = scripted(pier.path(), |id, request| match request {
        Request::Read { .. } => vec![
            Frame::new(id, "[%later 1]".parse().unwrap(), tempfile::tempfile().ok()),
            Frame::new(id, "[%waiting %later 'x']".parse().unwrap(), None),
            Reply::Progress { done: 1, total: 2, ready: 0 }.encode(id),
            Reply::Sage { value: Noun::cell("atom", 3u32) }.encode(id),
        ],
        _ => vec![Reply::Fail(Failure::new("taken", "no")).encode(id)],
    });
    let path = || "/a".parse().unwrap();
    let huge = Noun::cell("atom", Atom::from(vec![1; MAX_FRAME_BYTES + 1]));
    for (value, tag) in [(huge, "oversized"), (Noun::cell(1u32, 2u32), "taken")] {
        let error = client.publish(path(), value).unwrap_err();
        assert!(matches!(error, Error::Failed(failure) if failure.tag == tag));
    }
    assert_eq!(client.read(Ship::new(1), path()).unwrap(), Noun::cell("atom", 3u32));
}
