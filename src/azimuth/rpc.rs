//! The roller's JSON-RPC: the calls that we make, and what their answers mean.

use mesa_wire::Ship;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

const MAX_QUOTED_CHARS: usize = 200;
const MAX_DOMAINS: usize = 3;
const KEY_BYTES: usize = 32;

const NOT_FOUND: i64 = -32_000;
const NOT_READY: i64 = -32_003;
const NO_SUCH_METHOD: i64 = -32_601;

#[derive(Serialize, Deserialize)]
pub(crate) enum Call {
    Points(Vec<Ship>),
    Domains,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Answer {
    /// For each ship in turn, its point, or why it has no keys that we can use.
    Points(Vec<Result<Point, String>>),
    Domains(Vec<String>),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Point {
    pub(crate) life: u32,
    pub(crate) rift: u32,
    pub(crate) pass: Vec<u8>,
    pub(crate) sponsor: Option<Ship>,
}

/// A call has failed, and asking again may help.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Trouble {
    pub(crate) text: String,
    /// How many seconds the roller has asked us to wait.
    pub(crate) retry_after: Option<u64>,
}

impl Call {
    /// A call's place in a batch is its id, which a roller wants as a string.
    pub(crate) fn encode(&self) -> String {
        let call = |id: usize, method, params| json!({ "jsonrpc": "2.0", "id": id.to_string(), "method": method, "params": params });
        let point = |(id, ship): (usize, &Ship)| call(id, "getPoint", json!({ "ship": ship }));
        match self {
            Self::Domains => call(0, "getDns", json!({})),
            Self::Points(ships) if ships.len() == 1 => point((0, &ships[0])),
            Self::Points(ships) => ships.iter().enumerate().map(point).collect(),
        }
        .to_string()
    }

    pub(crate) fn read_answer(&self, body: &[u8]) -> Result<Answer, Trouble> {
        let answer: Value =
            serde_json::from_slice(body).map_err(|_| "the roller's answer is not JSON")?;
        match self {
            Self::Domains => read_domains(&answer).map(Answer::Domains),
            Self::Points(ships) if ships.len() == 1 => {
                Ok(Answer::Points(vec![read_point(&answer)?]))
            }
            Self::Points(ships) => {
                let Some(batch) = answer.as_array() else {
                    result(&answer, "getPoint")?;
                    return Err("the roller does not answer a batch of calls with a list".into());
                };
                let points = (0..ships.len()).map(|id| id.to_string()).map(|id| {
                    let answer = batch.iter().find(|answer| answer["id"] == id);
                    read_point(answer.ok_or("the roller has left a call of a batch unanswered")?)
                });
                let mut points = Vec::from_iter(points);
                if points.iter().all(Result::is_err) {
                    return Err(points.pop().and_then(Result::err).unwrap_or("it is empty".into()));
                }
                // One ship's fault must not hold up the others.
                let points = points.into_iter().map(|it| it.unwrap_or_else(|it| Err(it.text)));
                Ok(Answer::Points(points.collect()))
            }
        }
    }
}

impl<T: Into<String>> From<T> for Trouble {
    fn from(text: T) -> Self {
        Self { text: text.into(), retry_after: None }
    }
}

impl std::fmt::Display for Trouble {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.text)
    }
}

/// Gives nothing if the roller does not know what was asked for.
fn result<'a>(answer: &'a Value, method: &str) -> Result<Option<&'a Value>, Trouble> {
    let error = &answer["error"];
    if error.is_null() {
        return Ok(Some(&answer["result"]));
    }
    let code = &error["code"];
    match code.as_i64().or_else(|| code.as_str()?.replace('.', "").parse().ok()) {
        Some(NOT_FOUND) => Ok(None),
        Some(NOT_READY) => Err("the roller is not ready, as it is still reading the chain".into()),
        Some(NO_SUCH_METHOD) => Err(format!(
            "the server has no method `{method}`, so the URL is not that of a roller's /v1/azimuth"
        )
        .into()),
        _ => {
            let message = error["message"].as_str().unwrap_or("an error").chars();
            Err(format!("the roller says: {}", String::from_iter(message.take(MAX_QUOTED_CHARS)))
                .into())
        }
    }
}

fn read_domains(answer: &Value) -> Result<Vec<String>, Trouble> {
    let list = result(answer, "getDns")?.and_then(Value::as_array);
    let list = list.ok_or("the roller's answer is not a list of domains")?;
    Ok(list.iter().filter_map(Value::as_str).take(MAX_DOMAINS).map(str::to_owned).collect())
}

fn read_point(answer: &Value) -> Result<Result<Point, String>, Trouble> {
    let Some(point) = result(answer, "getPoint")? else {
        return Ok(Err("the roller does not know it".into()));
    };
    read_network(&point["network"])
}

fn read_network(network: &Value) -> Result<Result<Point, String>, Trouble> {
    let malformed = |field: &str| format!("the roller's answer has no usable `{field}`");
    let field = |object: &Value, name: &str| {
        let value = &object[name];
        let number = value.as_u64().or_else(|| value.as_str()?.replace('.', "").parse().ok());
        number.and_then(|number| u32::try_from(number).ok()).ok_or_else(|| malformed(name))
    };
    let keys = &network["keys"];
    let life = field(keys, "life")?;
    if life == 0 {
        return Ok(Err("it has no keys yet".into()));
    }
    let [auth, crypt] =
        ["auth", "crypt"].map(|name| key(&keys[name]).ok_or_else(|| malformed(name)));
    let (auth, crypt, suite) = (auth?, crypt?, field(keys, "suite")?);
    if [auth, crypt].contains(&[0; KEY_BYTES]) {
        return Ok(Err("its keys have been revoked".into()));
    }
    if suite != 1 {
        return Ok(Err(format!("its keys are of suite {suite}, and Azimuth defines only 1")));
    }
    let sponsor = match &network["sponsor"] {
        sponsor if sponsor["has"] == true => Some(Ship::new(field(sponsor, "who")?.into())),
        _ => None,
    };
    let pass = [&b"b"[..], &auth, &crypt].concat();
    Ok(Ok(Point { life, rift: field(network, "rift")?, pass, sponsor }))
}

/// A key is written as a number, so its bytes are backwards and its leading zeros may be missing.
fn key(value: &Value) -> Option<[u8; KEY_BYTES]> {
    let digits = value.as_str()?.strip_prefix("0x")?.replace('.', "");
    let mut key = [0; KEY_BYTES];
    hex::decode_to_slice(format!("{digits:0>0$}", 2 * KEY_BYTES), &mut key).ok()?;
    key.reverse();
    Some(key)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(id: &str, code: Value, message: &str) -> Value {
        json!({ "jsonrpc": "2.0", "id": id, "error": { "code": code, "message": message } })
    }

    fn read(count: u128, answer: &Value) -> Result<Answer, String> {
        let call = Call::Points((0..count).map(Ship::new).collect());
        call.read_answer(answer.to_string().as_bytes()).map_err(|trouble| trouble.text)
    }

    #[test]
    fn errors_are_told_apart_by_their_code_and_not_by_their_text() {
        let unknown = Answer::Points(vec![Err("the roller does not know it".into())]);
        for code in [json!(-32000), json!("-32000")] {
            assert_eq!(read(1, &error("0", code, "Gone")).as_ref(), Ok(&unknown));
        }
        for (code, message, cause) in [
            (-32601, "Method not found", "no method `getPoint`"),
            (-32003, "Resource not found", "not ready"),
            (-32603, "Upstream not found", "the roller says: Upstream not found"),
        ] {
            for count in [1, 2] {
                let text = read(count, &error("0", json!(code), message)).unwrap_err();
                assert!(text.contains(cause), "{text}");
            }
        }
    }

    #[test]
    fn a_batch_is_matched_by_id_whatever_its_order() {
        let keys = json!({ "life": "1.002", "suite": "1", "auth": "0x1", "crypt": "0x0200" });
        let network = json!({ "rift": "3", "keys": keys, "sponsor": { "has": false, "who": 0 } });
        let point = json!({ "id": "1", "result": { "network": network } });
        let missing = error("0", json!(-32000), "Resource not found");
        let Ok(Answer::Points(points)) = read(2, &json!([point, missing])) else { panic!() };
        let [Err(_), Ok(Point { life: 1002, rift: 3, sponsor: None, pass })] = &points[..] else {
            panic!("{points:?}")
        };
        assert_eq!((&pass[..2], &pass[33..35]), (&b"b\x01"[..], &[0, 2][..]));
        let Ok(Answer::Points(points)) = read(2, &json!([point])) else { panic!() };
        assert!(matches!(&points[..], [Err(why), Ok(_)] if why.contains("unanswered")));
        assert!(read(2, &json!([])).unwrap_err().contains("unanswered"));
    }
}
