//! Time and memory of statements.

use std::thread;
use std::time::{Duration, Instant};

use pg_test::{Cluster, Database, Installation, Options, Session, quote_literal};

/// JIT compilation is off because it slows the plain queries down, which would flatter the ratios.
/// The memory limit is raised so that a peak above the default is measured rather than refused.
pub const SETTINGS: [(&str, &str); 7] = [
    ("ocqa.memory_limit", "8GB"),
    ("shared_buffers", "4GB"),
    ("work_mem", "64MB"),
    ("maintenance_work_mem", "1GB"),
    ("jit", "off"),
    ("autovacuum", "off"),
    ("max_wal_size", "8GB"),
];

/// A server with release 0.1.0.
pub fn released() -> Cluster {
    Cluster::with(&Options {
        installation: Some(&Installation::released("0.1.0")),
        settings: &SETTINGS,
        ..Options::default()
    })
}

/// The query as SELECT DISTINCT, with each row made into `jsonb`.
pub fn plain(query: &str) -> String {
    format!("SELECT count(to_jsonb(q)) FROM ({}) q", query.replacen("SELECT", "SELECT DISTINCT", 1))
}

/// The query's frequencies; `arguments` is empty or starts with a comma.
pub fn frequencies(query: &str, arguments: &str) -> String {
    format!(
        "SELECT count(answer), count(*) FILTER (WHERE method <> 'exact') FROM ocqa.repair_frequency({}{arguments})",
        quote_literal(query)
    )
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// The backend's processor time for some work, in seconds. Other programs disturb that little.
pub fn processor_time<T>(db: &mut Session, work: impl FnOnce(&mut Session) -> T) -> (f64, T) {
    let pid = db.pid();
    let read = |file: &str| {
        std::fs::read_to_string(format!("/proc/{pid}/{file}")).expect("Linux tells a process's time")
    };
    let used = || {
        // The count lags behind a process that is running.
        while read("status").contains("(running)") {
            thread::yield_now();
        }
        let text = read("schedstat");
        text.split(' ').next().and_then(|field| field.parse::<f64>().ok()).expect("nanoseconds") * 1e-9
    };
    let (start, result) = (used(), work(db));
    (used() - start, result)
}

/// The median seconds of each statement, run [`in_turns`].
pub fn side_by_side<const N: usize>(db: &mut Session, statements: [&str; N]) -> [f64; N] {
    in_turns(|turn| db.run(statements[turn]))
}

/// The median seconds of each of `N` kinds of work, done in turns: 3 times, quick ones up to 21, and very slow
/// ones once.
pub fn in_turns<const N: usize>(mut work: impl FnMut(usize)) -> [f64; N] {
    let mut times: [Vec<f64>; N] = [const { Vec::new() }; N];
    let (start, mut rounds) = (Instant::now(), 0);
    while start.elapsed() < Duration::from_secs(if rounds < 3 { 10 } else { 1 }) && rounds < 21 {
        for (turn, times) in times.iter_mut().enumerate() {
            times.push(seconds(|| work(turn)));
        }
        rounds += 1;
    }
    times.map(|mut times| {
        times.sort_by(f64::total_cmp);
        times[(times.len() - 1) / 2]
    })
}

/// The first row of a statement in a new session, and the peak of that backend's private memory in MB.
pub fn peak(db: &Database, statement: &str) -> (Vec<String>, f64) {
    peak_of(db, |session| session.rows(statement).remove(0))
}

/// The same for any work.
pub fn peak_of<T: Send>(db: &Database, work: impl FnOnce(&mut Session) -> T + Send) -> (T, f64) {
    let mut session = db.connect();
    let status = format!("/proc/{}/status", session.pid());
    let resident = || -> Option<f64> {
        let status = std::fs::read_to_string(&status).ok()?;
        status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?.split_whitespace().next()?.parse().ok()
    };
    thread::scope(|scope| {
        let running = scope.spawn(|| work(&mut session));
        let mut kilobytes = 0f64;
        while !running.is_finished() {
            kilobytes = kilobytes.max(resident().unwrap_or(0.0));
            thread::sleep(Duration::from_millis(1));
        }
        (running.join().expect("the statement succeeds"), kilobytes / 1024.0)
    })
}

pub fn geometric_mean(values: &[f64]) -> f64 {
    (values.iter().map(|value| value.ln()).sum::<f64>() / values.len() as f64).exp()
}

pub fn table(title: &str, columns: &[&str]) {
    println!("\n### {title}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

pub fn milliseconds(seconds: f64) -> String {
    format!("{:.*}", usize::from(seconds < 0.1), seconds * 1e3)
}
