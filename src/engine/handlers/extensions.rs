//! The commands of extensions, and what `MODULE LIST` and `INFO` say of them.

use super::info::report::Report;
use crate::commands::{Outcome, Stop};
use crate::engine::context::{Call, Engine};
use crate::engine::dispatch::extension::{Caller, Mandate, Panic};
use crate::engine::registry::{Action, Command};
use crate::engine::state::extensions::Place;
use crate::extension::{Info, Request, Value};
use crate::resp::{Args, Reply};
use crate::text::slot::slot_of;

/// Clients expect a module to have a version.
const VERSION: i64 = 1;

/// Runs the handler of the extensions' command with this number.
pub fn handle(
    call: &mut Call,
    command: &'static Command,
    number: u16,
    words: Args,
    reply: &mut Reply,
) -> Outcome {
    let Place { owner, index } = call.engine.extensions.commands[usize::from(number)];
    let (name, user) = (
        call.engine.extensions.loaded[owner].name,
        call.client().identity.user.clone(),
    );
    let request = Request {
        words: words.clone(),
        command: Some(command.spec.name),
        client_id: call.id.serial(),
        user: user.as_ref().map(|it| &it.name[..]),
    };
    let mut slot = call.script.slot;
    if call.engine.cluster.is_some() {
        (command.spec).each_key(&words, |key| slot = Some(slot_of(key)));
    }
    let mandate = Mandate {
        command,
        request: words,
        is_nested: call.script.is_extension,
    };

    let mut caller = Caller::for_handler(call, owner, mandate);
    (caller.rules.keeps_to_one_slot, caller.rules.slot) = (true, slot);
    let result = caller
        .enter(|parts, server| (parts.commands[index].1)(&mut *parts.state, server, &request));
    let (last_error, slot) = (caller.last_error, caller.rules.slot);
    if call.script.keeps_to_one_slot {
        call.script.slot = slot;
    }
    match result.map_err(|panic| panic.report(name, command.spec.name))? {
        Ok(value) => write_value(&value, reply),
        Err(error) => {
            call.is_passing_error_on = last_error.as_ref() == Some(&error);
            return Err(Stop::Error(error.into_bytes()));
        }
    }
    Ok(())
}

fn write_value(value: &Value, reply: &mut Reply) {
    match value {
        Value::Null => reply.null(),
        Value::Status(text) => reply.status(text),
        Value::Integer(number) => reply.integer(*number),
        Value::Bytes(bytes) => reply.bulk(bytes),
        Value::Array(items) => {
            reply.array(items.len());
            items.iter().for_each(|item| write_value(item, reply));
        }
        Value::Map(pairs) => {
            reply.map(pairs.len());
            let items = pairs.iter().flat_map(|(name, value)| [name, value]);
            items.for_each(|item| write_value(item, reply));
        }
    }
}

/// Whether the extension of this name has added the command.
pub fn is_from(engine: &Engine, command: &Command, name: &[u8]) -> bool {
    let Action::Extension(number) = command.action else {
        return false;
    };
    let owner = engine.extensions.commands[usize::from(number)].owner;
    name.eq_ignore_ascii_case(engine.extensions.loaded[owner].name.as_bytes())
}

/// The reply to `MODULE LIST`, which `HELLO` has too.
pub fn list(engine: &Engine, reply: &mut Reply) {
    reply.array(engine.extensions.loaded.len());
    for loaded in &engine.extensions.loaded {
        reply.map(4);
        reply.field("name").bulk(loaded.name);
        reply.field("ver").integer(VERSION);
        reply.field("path").bulk("");
        reply.field("args").array(0);
    }
}

/// `INFO modules`
pub fn report_names(engine: &Engine, report: &mut Report) {
    for loaded in &engine.extensions.loaded {
        report.field("module", format_args!("name={},ver={VERSION}", loaded.name));
    }
}

/// The extensions' own sections. A panic ends only its section, since monitors go by the others.
pub fn report_sections(engine: &Engine, report: &mut Report, is_wanted: impl Fn(&str) -> bool) {
    let wanted = (engine.extensions.loaded.iter()).filter(|it| it.has_info && is_wanted(it.name));
    for parts in wanted.filter_map(|it| it.parts.as_deref()) {
        let mut info = Info(Vec::new());
        let write = || (parts.reporters.iter()).for_each(|it| it(&*parts.state, &mut info));
        if let Err(panic) = Panic::catch(write) {
            panic.report(parts.name, "its section of INFO");
        }
        report.section(parts.name);
        for (name, value) in info.0 {
            report.field(format_args!("{}_{name}", parts.name), value);
        }
    }
}
