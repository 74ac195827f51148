//! Starting the program, or an embedded server, with extensions.

use std::ffi::OsStr;
use std::fmt;
use std::process::ExitCode;

use crate::cli;
use crate::embedded::{Server, StartError};
use crate::extension::{Extension, Parts};

/// A server with [extensions](crate::extension), before it starts.
///
/// It does not start if two commands, two extensions or two sections of `INFO` have one name, or
/// if a command's arity or keys make no sense.
///
/// ```
/// use keylatch::extension::{Command, Extension, Value};
///
/// let extension = Extension::new("demo", ()).command(Command::new("GET", 2), |_, _, _| Ok(Value::Null));
/// let error = keylatch::Builder::new().extension(extension).start().unwrap_err();
/// assert_eq!(error.to_string(), r#"extension "demo": there is a command "GET" already"#);
/// ```
#[derive(Default)]
#[must_use]
pub struct Builder {
    extensions: Vec<Parts>,
}

impl Builder {
    /// With no extension yet.
    ///
    /// ```
    /// let server = keylatch::Builder::new().start()?;
    /// assert!(server.address().ip().is_loopback());
    /// # Ok::<(), keylatch::StartError>(())
    /// ```
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an extension. Its filters and hooks run after those of the ones before it.
    ///
    /// ```
    /// # use keylatch::extension::Extension;
    /// let server = keylatch::Builder::new()
    ///     .extension(Extension::new("first", 0))
    ///     .extension(Extension::new("second", "any type of state"))
    ///     .start()?;
    /// let mut client = redis::Client::open(server.url())?;
    /// let modules: Vec<redis::Value> = redis::cmd("MODULE").arg("LIST").query(&mut client)?;
    /// assert_eq!(modules.len(), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn extension<S>(mut self, extension: Extension<S>) -> Self {
        self.extensions.push(extension.parts);
        self
    }

    /// Is the whole program, as [`run`](crate::run) is. Return its result from `main`.
    ///
    /// ```
    /// # use keylatch::extension::Extension;
    /// # use std::process::ExitCode;
    /// let twins = keylatch::Builder::new()
    ///     .extension(Extension::new("twin", ()))
    ///     .extension(Extension::new("twin", ()));
    /// // With different names, this would serve until it is told to stop.
    /// assert_eq!(twins.run(), ExitCode::FAILURE);
    /// ```
    pub fn run(self) -> ExitCode {
        cli::run_extended(self.extensions)
    }

    /// Starts an embedded server, as [`Server::start`] does.
    ///
    /// ```
    /// # use keylatch::extension::Extension;
    /// let server = keylatch::Builder::new().extension(Extension::new("demo", ())).start()?;
    /// let mut client = redis::Client::open(server.url())?;
    /// assert_eq!(redis::cmd("PING").query::<String>(&mut client)?, "PONG");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn start(self) -> Result<Server, StartError> {
        self.start_with([""; 0])
    }

    /// Starts an embedded server with arguments, as [`Server::start_with`] does.
    ///
    /// ```
    /// # use keylatch::extension::Extension;
    /// let builder = keylatch::Builder::new().extension(Extension::new("demo", ()));
    /// let server = builder.start_with(["--requirepass", "secret"])?;
    /// let mut client = redis::Client::open(server.url())?;
    /// assert!(redis::cmd("PING").exec(&mut client).is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn start_with(
        self,
        args: impl IntoIterator<Item = impl AsRef<OsStr>>,
    ) -> Result<Server, StartError> {
        Server::start_extended(args, self.extensions)
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.extensions.iter().map(|it| it.name).collect();
        out.debug_struct("Builder")
            .field("extensions", &names)
            .finish()
    }
}
