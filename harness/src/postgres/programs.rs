//! Finds PostgreSQL's programs, and runs its servers as `nobody` when the tests run as root.

use std::{
    env,
    fs::{self, File},
    os::unix::{fs::MetadataExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::OnceLock,
};

use tempfile::TempDir;

/// Debian keeps the server's programs off the `PATH`, in a directory for each version.
pub(super) fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let mut debian: Vec<_> = versions.map(|version| version.path().join("bin")).collect();
    debian.sort();
    let path = env::var_os("PATH").unwrap_or_default();
    let directories = debian.into_iter().rev().chain(env::split_paths(&path));
    let mut candidates = directories.chain(["/usr/sbin".into()]).map(|at| at.join(name));
    let found = candidates.find(|candidate| candidate.is_file());
    found.unwrap_or_else(|| panic!("these tests need `{name}`: run scripts/install-tools"))
}

/// What the command printed, or what it complained of.
pub(super) fn output_of(command: &mut Command) -> Result<String, String> {
    let output = command.stdin(Stdio::null()).output().map_err(|error| error.to_string())?;
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

/// Starts `command` in `directory`, where its output goes to the file `log`.
pub(super) fn spawn_server(command: &mut Command, directory: &Path) -> Child {
    let log = File::options().create(true).append(true).open(directory.join("log"));
    let log = log.expect("room for a file");
    hand_over(command, directory);
    command.stdin(Stdio::null()).stdout(log.try_clone().expect("a free descriptor")).stderr(log);
    command.spawn().expect("the server starts")
}

/// Makes `directory` private to the user that will run `command`. The servers refuse to be root.
fn hand_over(command: &mut Command, directory: &Path) {
    output_of(Command::new("chmod").args(["-R", "go="]).arg(directory)).expect("our own files");
    command.current_dir(directory);
    let id = |arguments: &[&str]| -> u32 {
        let printed = output_of(Command::new("id").args(arguments)).expect("the user exists");
        printed.trim().parse().expect("a number")
    };
    if id(&["-u"]) == 0 {
        let (user, group) = (id(&["-u", "nobody"]), id(&["-g", "nobody"]));
        let owner = format!("{user}:{group}");
        output_of(Command::new("chown").args(["-R", &owner]).arg(directory)).expect("root may");
        command.uid(user).gid(group);
    }
}

/// `initdb` takes a second, so its result is kept beside the test binary and copied.
pub(super) fn copy_new_cluster(to: &Path) {
    static TEMPLATE: OnceLock<PathBuf> = OnceLock::new();
    copy(TEMPLATE.get_or_init(template), to);
}

fn template() -> PathBuf {
    let initdb = program("initdb");
    let installed = fs::metadata(&initdb).expect("it was found").mtime();
    let binary = env::current_exe().expect("the path of this program");
    let kept = binary.with_file_name(format!("postgres-cluster-{installed}"));
    if !kept.exists() {
        let scratch = TempDir::new().expect("a temporary directory");
        let mut command = Command::new(initdb);
        command
            .args("-D data -U postgres -E UTF8 --no-locale --no-sync --wal-segsize=1".split(' '));
        hand_over(&mut command, scratch.path());
        output_of(&mut command).expect("initdb works");
        // Another process may be making it too. The first whole copy gets the name.
        let staging = TempDir::new_in(binary.with_file_name("")).expect("a temporary directory");
        copy(&scratch.path().join("data"), &staging.path().join("data"));
        let _ = fs::rename(staging.path().join("data"), &kept);
    }
    kept
}

fn copy(from: &Path, to: &Path) {
    output_of(Command::new("cp").arg("-R").arg(from).arg(to)).expect("room for a cluster");
}
