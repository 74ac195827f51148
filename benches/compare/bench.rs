//! The programs that are compared, and the printing of rows.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use keylatch::testing::process::Server;

const SERVER_CORE: &str = "0";
/// A virtual machine stalls as it returns the last server's memory, two seconds after it is freed.
pub const SETTLE: Duration = Duration::from_secs(4);

pub struct Program {
    pub path: PathBuf,
    pub name: String,
    pub io_threads: Option<String>,
}

impl Program {
    pub fn new(path: PathBuf) -> Option<Self> {
        // Such as `Redis server v=7.2.6 sha=...`.
        let banner =
            String::from_utf8(Command::new(&path).arg("--version").output().ok()?.stdout).ok()?;
        let version = banner
            .split(' ')
            .find_map(|word| word.strip_prefix("v="))
            .unwrap_or_default();
        Some(Self {
            name: format!("{} {version}", banner.split(' ').next()?)
                .trim_end()
                .into(),
            path,
            io_threads: None,
        })
    }

    pub fn is_keylatch(&self) -> bool {
        self.name == "keylatch"
    }

    pub fn pinned(&self) -> Command {
        let mut command = Command::new("taskset");
        let cores = self.io_threads.as_ref().map_or(SERVER_CORE, |_| "0,1");
        command.args(["-c", cores]).arg(&self.path);
        command.args(
            self.io_threads
                .iter()
                .flat_map(|count| ["--io-threads", count]),
        );
        command
    }

    pub fn start(&self, args: &[&str]) -> Server {
        Server::start(
            || self.pinned(),
            &[&["--maxclients", "11000"], args].concat(),
        )
    }
}

pub struct Bench {
    /// keylatch first, then its peers.
    pub programs: Vec<Program>,
    pub rounds: usize,
    pub duration: Duration,
    pub filter: String,
}

impl Bench {
    pub fn wants(&self, row: &str) -> bool {
        self.filter
            .split('|')
            .any(|part| row.to_lowercase().contains(part))
    }

    /// Rows that come from one measurement of each program.
    pub fn print_rows<const N: usize>(
        &self,
        names: [&str; N],
        measure: impl Fn(&Program) -> [f64; N],
    ) {
        if names.iter().any(|name| self.wants(name)) {
            self.print_each(names, measure);
        }
    }

    /// The same, whatever the filter. A figure that is not a number is one that the program lacks.
    pub fn print_each<const N: usize>(
        &self,
        names: [&str; N],
        measure: impl Fn(&Program) -> [f64; N],
    ) {
        let measure = |program| {
            if names.iter().any(|name| name.contains("longest pause")) {
                std::thread::sleep(SETTLE);
            }
            measure(program)
        };
        let figures: Vec<_> = self.programs.iter().map(measure).collect();
        for (row, name) in names.iter().enumerate() {
            print_row(
                name,
                figures.iter().map(|figures| match figures[row] {
                    figure @ ..10.0 => format!("{figure:.2}"),
                    figure @ 10.0.. => format!("{figure:.1}"),
                    _ => String::new(),
                }),
            );
        }
    }

    pub fn print_header(&self, title: &str, extra: &[&str]) {
        let columns: Vec<&str> = self
            .programs
            .iter()
            .map(|program| program.name.as_str())
            .chain(extra.iter().copied())
            .collect();
        println!(
            "\n| {title} | {} |\n|---|{}",
            columns.join(" | "),
            "--:|".repeat(columns.len())
        );
    }
}

pub fn print_row(name: &str, cells: impl IntoIterator<Item = String>) {
    println!(
        "| {name} | {} |",
        cells.into_iter().collect::<Vec<_>>().join(" | ")
    );
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Of all the server's threads, the kernel's share included. It is exact while none is running.
#[cfg(target_os = "linux")]
pub fn cpu_time(server: &Server) -> Duration {
    let pid = nix::unistd::Pid::from_raw(server.child.id() as i32);
    let clock = nix::time::clock_getcpuclockid(pid);
    clock.and_then(nix::time::clock_gettime).unwrap().into()
}

#[cfg(not(target_os = "linux"))]
pub fn cpu_time(_: &Server) -> Duration {
    panic!("the benchmark needs Linux")
}
