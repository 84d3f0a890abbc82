//! A nack's explanation, `[tag tang]`, as one line. It comes from a peer, so it may be any noun.

use mesa_wire::Noun;

const MAX_LINE_BYTES: usize = 4096;
const MAX_DEPTH: usize = 32;
/// Bounds the work on a tang that repeats itself but prints nothing.
const MAX_STEPS: usize = 1 << 16;

/// The error that `mesa listen` nacks with.
pub(crate) fn error(tag: &str, text: &str) -> Noun {
    let leaf = Noun::cell("leaf", Noun::list(text.bytes().map(u32::from)));
    Noun::cell(tag, Noun::list([leaf]))
}

/// The result may hold control characters.
pub(crate) fn render(error: &Noun) -> String {
    let mut line = Line { bytes: Vec::new(), steps: 0 };
    let whole = error.as_cell().and_then(|(tag, tang)| {
        line.tank(tag, 0)?;
        line.push(if tang.is("") { b"" } else { b": " })?;
        line.list(tang, |line| line.push(b"; "), 0)
    });
    let text = String::from_utf8_lossy(&line.bytes);
    match whole {
        Some(()) => text.into_owned(),
        None => error.to_text(MAX_LINE_BYTES).unwrap_or_else(|| format!("{text} ...")),
    }
}

/// Each method gives nothing once the noun is not a tang, or is too large.
struct Line {
    bytes: Vec<u8>,
    steps: usize,
}

impl Line {
    fn tank(&mut self, tank: &Noun, depth: usize) -> Option<()> {
        let Some((kind, body)) = tank.as_cell() else { return self.push(tank.as_atom()?.bytes()) };
        if kind.is("leaf") {
            return self.tape(body);
        }
        let (style, items) = body.as_cell().filter(|_| depth < MAX_DEPTH)?;
        let [middle, open, first, close] = match style.as_tuple() {
            Some([middle, open, close]) if kind.is("rose") => [middle, open, &Noun::NULL, close],
            _ => style.as_tuple().filter(|_| kind.is("palm"))?,
        };
        self.tape(open)?;
        self.tape(first)?;
        self.list(items, |line| line.tape(middle), depth + 1)?;
        self.tape(close)
    }

    fn list(
        &mut self,
        mut rest: &Noun,
        separate: impl Fn(&mut Self) -> Option<()>,
        depth: usize,
    ) -> Option<()> {
        while let Some((tank, tail)) = rest.as_cell() {
            self.tank(tank, depth)?;
            if tail.as_cell().is_some() {
                separate(self)?;
            }
            rest = tail;
        }
        rest.is("").then_some(())
    }

    fn tape(&mut self, mut rest: &Noun) -> Option<()> {
        while let Some((character, tail)) = rest.as_cell() {
            self.push(character.as_atom()?.bytes())?;
            rest = tail;
        }
        self.push(rest.as_atom()?.bytes())
    }

    fn push(&mut self, bytes: &[u8]) -> Option<()> {
        self.steps += 1;
        let room = MAX_LINE_BYTES - self.bytes.len();
        self.bytes.extend(bytes.iter().take(room));
        (bytes.len() <= room && self.steps < MAX_STEPS).then_some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn renders_each_kind_of_tank() {
        let tang = r#"[%poke-ack [%leaf "no"] 'cord' [%rose ["/" "<" ">"] 'a' [%leaf "b"] ~]
            [%palm [" " "(" "=" ")"] 'c' 'd' ~] ~]"#;
        assert_eq!(render(&tang.parse().unwrap()), "poke-ack: no; cord; <a/b>; (=c d)");
        assert_eq!(render(&error("refused", "né")), "refused: né");
        assert_eq!(render(&"[%bare ~]".parse().unwrap()), "bare");
        assert_eq!(render(&"[%odd [1 2] 3]".parse().unwrap()), "[%odd [1 2] 3]");
    }

    #[test]
    fn a_tang_built_to_explode_is_cut_short() {
        let rose = |tank: Noun| {
            let style = Noun::tuple([Noun::NULL; 3]);
            Noun::tuple(["rose".into(), style, Noun::list(vec![tank; 8])])
        };
        for (leaf, depth) in [("", 30), ("x", 30), ("x", 100_000)] {
            let tank = (0..depth).fold(Noun::from(leaf), |tank, _| rose(tank));
            let line = render(&Noun::cell("tag", Noun::list([tank])));
            assert!(line.starts_with("tag: ") && line.len() <= MAX_LINE_BYTES + 4);
        }
    }
}
