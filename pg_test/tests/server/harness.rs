//! The throwaway servers themselves: they obey their options and leave nothing behind.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{env, io};

use pg_test::{Cluster, Options, Run, wait_until};

#[test]
fn a_cluster_takes_settings_and_an_address_space_cap() {
    let settings = &[("shared_buffers", "16MB"), ("cluster_name", r"it's \ here")];
    let cluster = Cluster::with(&Options { settings, address_space: Some(600 << 20), ..Options::default() });
    let mut db = cluster.database();
    assert_eq!(db.text("SHOW cluster_name; SHOW listen_addresses"), "it's \\ here\n");
    db.fails("SELECT length(repeat('x', 900000000))", "53200", "out of memory");
    assert!(cluster.log().contains("out of memory"));
    assert_eq!(cluster.crashes(), [""; 0]);
}

#[test]
fn a_killed_test_process_leaves_no_server_and_no_files() {
    const CHILD: &str = "OCQA_HARNESS_CHILD";
    if env::var_os(CHILD).is_some() {
        let mut db = pg_test::database();
        let pid = db.pid();
        println!("\nserver {pid} {}", db.cluster().socket_directory().display());
        io::stdin().read_line(&mut String::new()).unwrap();
        return;
    }
    let mut child = Command::new(env::current_exe().unwrap())
        .args(["--nocapture", "a_killed_test_process_leaves_no_server_and_no_files"])
        .env(CHILD, "1")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let line = lines.find_map(|line| line.unwrap().strip_prefix("server ").map(String::from)).unwrap();
    let (backend, home) = line.split_once(' ').unwrap();
    let (backend, sandbox) = (PathBuf::from(format!("/proc/{backend}")), PathBuf::from(home));
    let sandbox = sandbox.parent().unwrap();
    assert!(backend.exists() && sandbox.exists());
    child.kill().unwrap();
    child.wait().unwrap();
    wait_until("the server and its files are gone", || !backend.exists() && !sandbox.exists());
}

#[test]
fn the_server_script_runs_a_command_and_cleans_up() {
    let query = "SELECT current_setting('data_directory') FROM pg_extension WHERE extname = 'pg_ocqa'";
    let data = PathBuf::from(pg_test::script("server.sh").args(["psql", "-XAtc", query]).run().trim_end());
    assert!(data.ends_with("cluster/data") && !data.exists(), "{data:?}");
}
