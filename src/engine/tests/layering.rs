//! Every import points down: from module to module, from floor to floor, and from file to file.
//! The orders are those of the tables in `docs/architecture.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

/// Such as `["engine", "state", "client"]`.
type Path = Vec<String>;

struct File {
    /// Without comments and unit tests.
    code: String,
    /// What each imported or re-exported name stands for.
    names: BTreeMap<String, Path>,
}

struct Sources(BTreeMap<Path, File>);

fn split(text: &str) -> Path {
    text.split("::").map(|word| word.trim().into()).collect()
}

/// The paths in a tree such as `a::{self, b::C, D as E}`, each with the name that it is given.
fn leaves(prefix: &str, tree: &str) -> Vec<(String, Path)> {
    let Some((head, rest)) = tree.split_once('{') else {
        let (path, alias) = tree.split_once(" as ").unwrap_or((tree, ""));
        let mut path = split(&format!("{prefix}{path}"));
        path.pop_if(|last| last == "self");
        let name = Some(alias.trim()).filter(|alias| !alias.is_empty());
        return vec![(name.unwrap_or(path.last().unwrap()).into(), path)];
    };
    let mut depth = 0;
    let branches = rest[..rest.rfind('}').unwrap()].split(|c| {
        depth += i32::from(c == '{') - i32::from(c == '}');
        c == ',' && depth == 0
    });
    (branches.filter(|branch| !branch.trim().is_empty()))
        .flat_map(|branch| leaves(&format!("{prefix}{head}"), branch))
        .collect()
}

impl File {
    fn new(text: &str) -> Self {
        let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let lines: Vec<_> = text
            .lines()
            .filter(|line| !line.trim().starts_with("//"))
            .collect();
        let (mut code, mut names) = (String::new(), BTreeMap::new());
        for statement in lines.join("\n").split_inclusive(";\n") {
            let is_use = |&(at, _): &(usize, &str)| {
                let line = statement[..at].rsplit('\n').next().unwrap().trim();
                line.is_empty() || (line.starts_with("pub") && !line.contains(' '))
            };
            match statement.match_indices("use ").find(is_use) {
                Some((at, _)) => {
                    names.extend(leaves(
                        "",
                        statement[at + 4..].trim_end_matches([';', '\n']),
                    ));
                    code += &statement[..at];
                }
                None => code += statement,
            }
        }
        Self { code, names }
    }

    fn only_declares(&self) -> bool {
        let is_item = |word| {
            [
                "fn", "struct", "enum", "static", "const", "type", "impl", "trait",
            ]
            .contains(&word)
        };
        !self.code.split_whitespace().any(is_item)
    }
}

impl Sources {
    fn read() -> Self {
        let root = concat!(env!("CARGO_MANIFEST_DIR"), "/src/");
        let files = glob::glob(&format!("{root}**/*.rs"))
            .unwrap()
            .flatten()
            .map(|file| {
                let name = file.to_str().unwrap()[root.len()..].trim_end_matches(".rs");
                let mut module = split(&name.replace('/', "::"));
                module.pop_if(|last| last == "mod" || last == "lib");
                (module, File::new(&fs::read_to_string(file).unwrap()))
            });
        Self(
            files
                .filter(|(module, _)| !module.contains(&"tests".into()))
                .collect(),
        )
    }

    /// The file that defines what `path` means inside `module`, through any re-exports.
    fn resolve(&self, module: &[String], path: &[String]) -> Option<Path> {
        let Some((first, rest)) = path.split_first() else {
            return Some(module.into());
        };
        let child = [module, &path[..1]].concat();
        match (first.as_str(), self.0[module].names.get(first)) {
            ("crate", _) => self.resolve(&[], rest),
            ("super", _) => self.resolve(module.split_last()?.1, rest),
            _ if self.0.contains_key(&child) => self.resolve(&child, rest),
            (_, Some(meaning)) if meaning[0] != *first => {
                self.resolve(module, &[meaning, rest].concat())
            }
            _ => Some(module.into()),
        }
    }

    /// For each file, the others that it uses.
    fn imports(&self) -> BTreeMap<Path, BTreeSet<Path>> {
        let of = |module: &Path, file: &File| {
            let words = file
                .code
                .split(|c: char| !c.is_alphanumeric() && !"_:".contains(c));
            (words.filter(|word| word.contains("::")).map(split))
                .chain(file.names.values().cloned())
                .filter_map(|path| self.resolve(module, &path))
                .filter(|other| other != module && !self.0[other].only_declares())
                .collect()
        };
        let files = self.0.iter().filter(|(_, file)| !file.only_declares());
        files
            .map(|(module, file)| (module.clone(), of(module, file)))
            .collect()
    }
}

/// The names in the first column of the table under a heading, from the top down.
fn order_under(heading: &str) -> Vec<&'static str> {
    let page = include_str!("../../../docs/architecture.md");
    let rows = page.split(heading).nth(1).unwrap().lines();
    (rows
        .skip_while(|row| !row.starts_with('|'))
        .take_while(|row| row.starts_with('|')))
    .flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2))
    .map(|name| name.trim_end_matches(".rs").trim_end_matches('/'))
    .collect()
}

/// The imports that point up, among the modules directly inside `parent`.
fn upward(sources: &Sources, parent: &[&str], order: &[&str]) -> Vec<String> {
    let rank = |module: &Path| {
        let is_inside = module.len() >= parent.len() && module[..parent.len()] == *parent;
        let name = module.get(parent.len()).map_or("mod", String::as_str);
        let is_listed = is_inside && !module.is_empty() && !["main", "allocator"].contains(&name);
        is_listed.then(|| {
            order
                .iter()
                .position(|&it| it == name)
                .unwrap_or_else(|| panic!("{name} is not in the table"))
        })
    };
    let mut found = Vec::new();
    for (from, others) in sources.imports() {
        let is_above = |to: &&Path| {
            rank(to)
                .zip(rank(&from))
                .is_some_and(|(to, from)| to < from)
        };
        found.extend(
            others
                .iter()
                .filter(is_above)
                .map(|to| format!("{} uses {}", from.join("/"), to.join("/"))),
        );
    }
    found
}

/// The files that can reach themselves by following imports.
fn circles(sources: &Sources) -> Vec<String> {
    let imports = sources.imports();
    let returns = |start: &&Path| {
        let (mut seen, mut next) = (BTreeSet::new(), vec![*start]);
        while let Some(file) = next.pop() {
            next.extend(imports[file].iter().filter(|&other| seen.insert(other)));
        }
        seen.contains(start)
    };
    let files = imports.keys().filter(returns);
    files.map(|file| file.join("/")).collect()
}

#[test]
fn a_module_uses_only_those_below_it_in_the_table_of_the_architecture_page() {
    assert_eq!(
        upward(&Sources::read(), &[], &order_under("## The modules")),
        [""; 0]
    );
}

#[test]
fn a_floor_of_the_engine_uses_only_those_below_it() {
    assert_eq!(
        upward(
            &Sources::read(),
            &["engine"],
            &order_under("## The engine's floors")
        ),
        [""; 0]
    );
}

#[test]
fn no_files_form_a_circle() {
    assert_eq!(circles(&Sources::read()), [""; 0]);
}

#[test]
fn an_import_that_points_up_is_found_however_it_is_written() {
    for line in [
        "use crate::engine::Engine;",
        "use super::super::{registry, context::{Call as C}};",
        "fn f() { crate::engine::reactions::closing::kill() }",
        "use crate::engine::reactions;\nfn f() { assert!(reactions::closing::kill()) }",
    ] {
        let mut sources = Sources::read();
        sources.0.insert(
            split("engine::state::pause"),
            File::new(&format!("{line}\nstruct Pause;")),
        );
        assert_eq!(
            upward(
                &sources,
                &["engine"],
                &order_under("## The engine's floors")
            )
            .len(),
            1,
            "{line}"
        );
        assert!(
            circles(&sources).contains(&"engine/state/pause".into()),
            "{line}"
        );
    }
}

/// An `impl` is reached with no import, so the other tests would not see a call up to it.
#[test]
fn the_engine_has_methods_only_at_its_top_and_state_never_names_it() {
    for (module, file) in Sources::read()
        .0
        .iter()
        .filter(|(module, _)| module.len() > 2 && module[0] == "engine")
    {
        let words: Vec<_> = file.code.split(|c: char| !c.is_alphanumeric()).collect();
        let names = |pair: &[&str]| {
            ["Engine", "Call"].contains(&pair[1]) && (pair[0] == "impl" || module[1] == "state")
        };
        assert!(!words.windows(2).any(names), "{module:?}");
    }
}
