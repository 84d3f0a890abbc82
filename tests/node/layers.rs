//! The keyholder's source, against the layers that the manual draws.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

const MAX_NODE_METHODS: usize = 120;

/// A file's code, less its comments and tests.
struct Source {
    /// From `keyholder/src/`.
    name: String,
    code: String,
}

#[test]
fn each_part_uses_only_the_layers_below_it() {
    let depths = depths();
    let depth = |part: &str| *depths.get(part).unwrap_or_else(|| panic!("{part} is in no layer"));
    for source in sources() {
        for used in source.parts_used().into_iter().filter(|&used| used != source.part()) {
            assert!(depth(used) > depth(source.part()), "{} uses {used}", source.name);
        }
        assert!(!source.code.contains("super::super"), "{} goes round this check", source.name);
        let is_top =
            source.name.matches('/').count() == usize::from(source.name.ends_with("mod.rs"));
        assert!(!(is_top && source.code.contains("super::")), "{} does too", source.name);
    }
}

#[test]
fn only_the_node_names_legacy() {
    for source in sources().iter().filter(|it| !["node", "legacy"].contains(&it.part())) {
        assert!(!source.parts_used().contains(&"legacy"), "{}", source.name);
    }
}

#[test]
fn the_node_only_joins_the_parts() {
    let mut methods = 0;
    for source in sources() {
        for block in source.code.split("\nimpl Node {").skip(1) {
            assert_eq!(source.part(), "node", "{} adds to the node", source.name);
            methods += block.split("\n}").next().unwrap().matches(" fn ").count();
        }
        methods +=
            source.code.split("\nparts! {").skip(1).flat_map(|it| it.matches(": fn ")).count();
    }
    assert!((1..=MAX_NODE_METHODS).contains(&methods), "{methods} methods");
}

#[test]
fn no_two_types_share_a_name() {
    let mut files = BTreeMap::new();
    for source in sources() {
        let items = source.code.lines().filter(|line| !line.starts_with([' ', '#']));
        let words: Vec<_> =
            items.flat_map(|it| it.split(|it: char| !it.is_alphanumeric())).collect();
        for pair in
            words.windows(2).filter(|it| ["struct", "enum", "trait", "type"].contains(&it[0]))
        {
            let earlier = files.insert(pair[1].to_owned(), source.name.clone());
            assert_eq!(earlier, None, "{} is also in {}", pair[1], source.name);
        }
    }
    assert!(files.len() > 100);
}

impl Source {
    fn part(&self) -> &str {
        self.name.split(['/', '.']).next().unwrap()
    }

    /// What the crate's root exports counts as the node's, and so is above every part.
    fn parts_used(&self) -> Vec<&str> {
        let paths = self.code.split("crate::").skip(1);
        let names = paths.map(|it| it.split(|it: char| !it.is_ascii_lowercase()).next().unwrap());
        names.map(|name| if name.is_empty() { "node" } else { name }).collect()
    }
}

/// How far down the drawing each folder and file is.
fn depths() -> BTreeMap<String, usize> {
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/architecture.md");
    let page = fs::read_to_string(page).unwrap();
    let drawing = page.split("## The keyholder's layers").nth(1).unwrap().split("```").nth(1);
    let mut depths = BTreeMap::new();
    for (depth, line) in drawing.unwrap().lines().enumerate() {
        let words = line.split_whitespace();
        let parts = words.map_while(|it| it.strip_suffix('/').or(it.strip_suffix(".rs")));
        depths.extend(parts.map(|part| (part.to_owned(), depth)));
    }
    depths
}

fn sources() -> Vec<Source> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("keyholder/src");
    let (mut paths, mut sources) = (vec![root.clone()], Vec::new());
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if !path.ends_with("lib.rs") && !path.ends_with("tests.rs") {
            let text = fs::read_to_string(&path).unwrap();
            let lines = text.lines().take_while(|&line| line != "mod tests {");
            let code = Vec::from_iter(lines.filter(|it| !it.trim().starts_with("//"))).join("\n");
            let name = path.strip_prefix(&root).unwrap().display().to_string();
            sources.push(Source { name, code });
        }
    }
    assert!(sources.len() > 100);
    sources
}
