//! An extension as the engine holds it, with the type of its state forgotten.

use std::any::Any;
use std::time::Duration;

use super::command::Command;
use super::context::{Context, Info};
use super::events::{ClientEvent, KeyEvent, LockEvent, Role};
use super::request::{Request, Verdict};
use super::value::{Error, Value};

type Handler = dyn Fn(&mut dyn Any, &mut Context, &Request) -> Result<Value, Error> + Send;
type Filter = dyn Fn(&mut dyn Any, &Request) -> Verdict + Send;
type Hook = dyn Fn(&mut dyn Any, &mut Context, Notice) -> Result<(), Error> + Send;
type Reporter = dyn Fn(&dyn Any, &mut Info) + Send;

pub(crate) struct Parts {
    pub name: &'static str,
    pub state: Box<dyn Any + Send>,
    pub commands: Vec<(Command, Box<Handler>)>,
    pub filters: Vec<Box<Filter>>,
    pub hooks: Vec<(Topic, Box<Hook>)>,
    pub reporters: Vec<Box<Reporter>>,
}

/// When a hook runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Topic {
    Start,
    Stop,
    Sleep,
    Timer(Duration),
    Key,
    Lock,
    Client,
    Role,
}

/// What it is told.
#[derive(Clone, Copy)]
pub(crate) enum Notice<'a> {
    Nothing,
    Key(KeyEvent<'a>),
    Lock(LockEvent<'a>),
    Client(ClientEvent<'a>),
    Role(Role),
}

pub(super) const OWN_STATE: &str = "an extension is handed its own state";
