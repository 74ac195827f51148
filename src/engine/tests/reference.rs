//! Keeps the reference pages in step with the tables. `UPDATE_DOCS=1` rewrites them.

use std::collections::BTreeMap;
use std::{env, fs};

use crate::config::access::DECLARATIONS;
use crate::config::{Change, Effect, TOPICS, directives};
use crate::engine::command_table;

/// Compares the part of a file after its marker's line with `generated`.
fn check(file: &str, generated: &str) {
    const MARKER: &str = "The rest of this file is generated. See docs/testing.md.";
    let path = format!("{}/{file}", env!("CARGO_MANIFEST_DIR"));
    let text = fs::read_to_string(&path).unwrap();
    let marker = text.find(MARKER).unwrap();
    let (introduction, rest) = text.split_at(marker + text[marker..].find('\n').unwrap() + 1);
    if env::var_os("UPDATE_DOCS").is_some() {
        fs::write(&path, [introduction, generated].concat()).unwrap();
    } else {
        assert!(
            rest == generated,
            "{file} is out of date: run `UPDATE_DOCS=1 cargo test --lib reference`"
        );
    }
}

#[test]
fn the_command_reference_is_current() {
    let mut groups: BTreeMap<&str, BTreeMap<&str, String>> = BTreeMap::new();
    for command in command_table()
        .every()
        .filter(|command| !command.is_container())
    {
        let spec = command.spec;
        let usage = format!(
            "{} {}",
            spec.name.replace('|', " ").to_uppercase(),
            spec.syntax.replace('|', "\\|")
        );
        groups.entry(command.group).or_default().insert(
            spec.name,
            format!("| `{}` | {} |\n", usage.trim_end(), spec.summary),
        );
    }
    let section = |(group, rows): (&str, BTreeMap<_, String>)| {
        format!(
            "\n## {group}\n\n| command | what it does |\n|---|---|\n{}",
            rows.into_values().collect::<String>()
        )
    };
    check(
        "docs/commands.md",
        &groups.into_iter().map(section).collect::<String>(),
    );
}

#[test]
fn the_directive_reference_is_current() {
    let (mut working, mut fixed, mut inert) = (String::new(), Vec::new(), Vec::new());
    for directive in directives() {
        let names = directive
            .names()
            .map(|name| format!("`{name}`"))
            .collect::<Vec<_>>()
            .join(", ");
        let default = if directive.default.is_empty() {
            "\"\""
        } else {
            directive.default
        };
        let is_live = match directive.change {
            Change::Anytime => "yes",
            Change::AtStart => "no",
            Change::Protected => "with `enable-protected-configs`",
        };
        match directive.effect {
            Effect::Field { .. } => {
                working += &format!(
                    "| {names} | `{default}` | {is_live} | {} |\n",
                    directive.help
                )
            }
            Effect::Fixed(_) => fixed.push(format!("`{} {default}`", directive.name)),
            Effect::Inert(_) => inert.push(names),
        }
    }
    let declarations: String = DECLARATIONS
        .map(|it| format!("| `{} {}` | {} |\n", it.name, it.example, it.help))
        .concat();
    let page = format!(
        "\n## Directives\n\n| directive | default | `CONFIG SET` | meaning |\n|---|---|---|---|\n{working}\n\
         ## Lines that may repeat\n\nThese are also flags. `CONFIG GET` and `CONFIG SET` do not know them.\n\n\
         | example | meaning |\n|---|---|\n{declarations}\n\
         ## Accepted with one value\n\nAny other value asks for a feature that keylatch lacks, and is refused.\n\n{}.\n\n\
         ## Accepted with no effect\n\nThese tune internals that only Redis or Valkey has. `CONFIG GET` returns what was set. As there, some can be set only at the start.\n\n{}.\n",
        fixed.join(", "),
        inert.join(", "),
    );
    check("docs/configuration.md", &page);
}

#[test]
fn the_example_config_reference_is_current() {
    let mut text = String::new();
    for (title, rows) in TOPICS {
        text += &format!("\n## {title}\n");
        for directive in *rows {
            let mut line = String::from("#");
            text += "\n";
            for word in directive.help.split(' ') {
                if line.len() + word.len() >= 100 {
                    text += &(std::mem::replace(&mut line, "#".into()) + "\n");
                }
                line += &format!(" {word}");
            }
            let default = match directive.default {
                "" => "\"\"",
                default => default,
            };
            text += &format!("{line}\n{} {default}\n", directive.name);
        }
        for it in DECLARATIONS.iter().filter(|_| *title == "Access") {
            text += &format!("\n# {}\n# {} {}\n", it.help, it.name, it.example);
        }
    }
    check("redis.conf.example", &text);
}
