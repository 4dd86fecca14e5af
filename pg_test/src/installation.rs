//! A private copy of a PostgreSQL installation, so that the system's own is never written to.

use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::{env, iter};

use crate::process::{Run, clean_command, scratch_directory, script, server_account};

#[derive(Clone, Debug)]
pub struct Installation {
    root: PathBuf,
    bin: PathBuf,
}

impl Installation {
    /// The PostgreSQL of `PG_CONFIG` with a fresh build of the extension, made once for each process.
    pub fn shared() -> &'static Installation {
        static SHARED: LazyLock<Installation> =
            LazyLock::new(|| Installation::with_extension(&Installation::pg_config()));
        &SHARED
    }

    /// The `pg_config` of the server under test.
    pub fn pg_config() -> OsString {
        env::var_os("PG_CONFIG").filter(|path| !path.is_empty()).unwrap_or("pg_config".into())
    }

    /// A new copy of the PostgreSQL of `pg_config`, with the extension built for it.
    pub fn with_extension(pg_config: &OsStr) -> Installation {
        Installation::stage(pg_config, &[])
    }

    /// A new copy of the PostgreSQL under test, without the extension.
    pub fn bare() -> Installation {
        Installation::stage(&Installation::pg_config(), &["--bare"])
    }

    /// A new copy of the PostgreSQL under test, with a release of the extension, built from the repository's history.
    pub fn released(version: &str) -> Installation {
        let installation = Installation::bare();
        installation.install(&script("released.sh").arg(version).run());
        installation
    }

    /// Installs a fresh build over the files that are there. Sessions that start later load it.
    pub fn install_build(&self) {
        self.install(&script("build.sh").run());
    }

    fn install(&self, files: &str) {
        script("install.sh").env("DESTDIR", &self.root).arg(files.trim_end()).run();
    }

    fn stage(pg_config: &OsStr, options: &[&str]) -> Installation {
        let root = scratch_directory();
        let bin = script("stage.sh").env("PG_CONFIG", pg_config).arg(&root).args(options).run();
        Installation { root, bin: bin.trim_end().into() }
    }

    /// The directory that stands for `/` in the copy.
    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn bin(&self) -> &Path {
        &self.bin
    }

    /// The directory of control files and extension scripts.
    pub fn extension_directory(&self) -> PathBuf {
        Path::new(self.command("pg_config").arg("--sharedir").run().trim_end()).join("extension")
    }

    /// Whether the server has a loadable module, such as `pgaudit`.
    pub fn has_library(&self, name: &str) -> bool {
        Path::new(self.command("pg_config").arg("--pkglibdir").run().trim_end())
            .join(format!("{name}.so"))
            .exists()
    }

    /// The major version, such as 15.
    pub fn major(&self) -> u32 {
        let version = self.command("pg_config").arg("--version").run();
        let number = version.split(|c: char| !c.is_ascii_digit()).find(|part| !part.is_empty());
        number.and_then(|digits| digits.parse().ok()).expect("pg_config prints a version")
    }

    /// One of the copy's programs, run as this process's user.
    pub fn command(&self, program: &str) -> Command {
        let inherited = env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
        let libraries = iter::once(self.root.join("libraries"))
            .chain(env::split_paths(&inherited).filter(|path| path.is_absolute()));
        let mut command = clean_command(&self.bin.join(program));
        command.env("LD_LIBRARY_PATH", env::join_paths(libraries).expect("paths without colons"));
        command.env("LC_ALL", "C.UTF-8").env_remove("LANGUAGE");
        command
    }

    /// One of the copy's programs, run as the account that owns the data directories.
    pub fn server_command(&self, program: &str) -> Command {
        let mut command = self.command(program);
        command.current_dir(&self.root);
        if let Some((user, group)) = server_account() {
            command.uid(user).gid(group);
        }
        command
    }
}
