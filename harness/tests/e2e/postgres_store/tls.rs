//! Each `sslmode` connects, or does not, where libpq does.

use std::{fs, process::Command};

use actix_subsession::store::{PostgresStore, Store};
use harness::postgres::Postgres;
use tempfile::TempDir;

use super::support::{assert_says, open, refusal};

const MODES: [&str; 6] = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];
const ACCESS: &str = "
hostssl all secure 127.0.0.1/32 trust
hostnossl all plain 127.0.0.1/32 trust
host all either 127.0.0.1/32 trust
hostssl all certified 127.0.0.1/32 cert
host all bound 127.0.0.1/32 scram-sha-256
";

/// Certificates and their keys, by name.
struct Files(TempDir);

impl Files {
    fn generate() -> Self {
        let files = Self(TempDir::new().unwrap());
        let issued = "-CA authority.crt -CAkey authority.key";
        let leaf = format!("-x509 {issued} -addext basicConstraints=CA:FALSE");
        for (name, options) in [
            ("authority", "-x509 -subj /CN=authority".into()),
            ("stranger", "-x509 -subj /CN=stranger".into()),
            ("self-signed", "-x509 -subj /CN=localhost".into()),
            ("issued", format!("{leaf} -subj /CN=localhost -addext subjectAltName=DNS:db.test")),
            ("client", format!("{leaf} -subj /CN=certified")),
            ("old", "-new -subj /CN=localhost".into()),
        ] {
            let key = "-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
            files.openssl(&format!("req {key} -keyout {name}.key -out {name}.crt {options}"));
        }
        files.openssl(&format!("x509 -req -in old.crt -out version-1.crt {issued}"));
        files.openssl("pkey -in old.key -out version-1.key");
        files
    }

    fn openssl(&self, arguments: &str) {
        let run = Command::new("openssl").current_dir(&self.0).args(arguments.split(' ')).output();
        assert!(run.as_ref().unwrap().status.success(), "{run:?}");
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    async fn server(&self, certificate: &str, config: &str) -> Postgres {
        let files = [
            ("pg_hba.conf", ACCESS.as_bytes()),
            ("server.crt", &self.read(&format!("{certificate}.crt"))),
            ("server.key", &self.read(&format!("{certificate}.key"))),
            ("authority.crt", &self.read("authority.crt")),
        ];
        let config = format!("ssl_ca_file = 'authority.crt'\n{config}");
        let postgres = Postgres::with_files(&config, &files).await;
        for user in ["secure", "plain", "either", "certified", "bound"] {
            postgres.query(&format!("CREATE USER {user} SUPERUSER PASSWORD 'secret'"));
        }
        postgres
    }
}

fn url(postgres: &Postgres, options: &str) -> String {
    format!("hostaddr=127.0.0.1 port={} dbname=postgres {options}", postgres.port())
}

/// Whether the store connects with TLS (`t`), without it (`f`) or not at all (`-`). `psql` must agree.
async fn outcome(postgres: &Postgres, options: &str) -> String {
    let name = uuid::Uuid::new_v4();
    let url = url(postgres, &format!("{options} application_name={name}"));
    let uses_tls = "SELECT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid)";
    let mut store = PostgresStore::new(&url);
    let opened = store.open().await;
    let ours = match opened {
        Ok(()) => postgres.query(&format!("{uses_tls} WHERE application_name = '{name}'")),
        Err(_) => "-".into(),
    };
    let own = format!("{uses_tls} WHERE pid = pg_backend_pid()");
    let psql = postgres.psql().args(["-w", "-d", &url, "-c", &own]).output().unwrap();
    let theirs = if psql.status.success() { psql.stdout.trim_ascii() } else { b"-" };
    assert_eq!(ours.as_bytes(), theirs, "{options}: {opened:?}, {psql:?}");
    ours
}

/// The [`outcome`] of each mode, from `disable` to `verify-full`.
async fn outcomes(postgres: &Postgres, options: &str) -> String {
    let mut all = String::new();
    for mode in MODES {
        all += &outcome(postgres, &format!("{options} sslmode={mode}")).await;
    }
    all
}

#[tokio::test]
async fn each_sslmode_means_what_it_means_in_libpq() {
    let files = Files::generate();
    let postgres = files.server("issued", "ssl = on").await;
    let [trusted, foreign] =
        ["authority.crt", "stranger.crt"].map(|name| format!("sslrootcert={}", files.path(name)));
    for (options, expected) in [
        (format!("user=either host=db.test {trusted}"), "fftttt"),
        (format!("user=either host=localhost {trusted}"), "ffttt-"),
        (format!("user=either host=db.test {foreign}"), "fff---"),
        ("user=secure host=db.test".into(), "-ttt--"),
        (format!("user=plain host=db.test {trusted}"), "fff---"),
    ] {
        assert_eq!(outcomes(&postgres, &options).await, expected, "{options}");
    }

    let (certificate, key) = (files.path("client.crt"), files.path("client.key"));
    let certified = format!("user=certified host=db.test sslcert={certificate} sslkey={key}");
    let bound = "user=bound host=db.test password=secret channel_binding=require";
    for (options, expected) in [
        (certified.as_str(), "t"),
        ("user=certified host=db.test", "-"),
        (bound, "t"),
        (&format!("{bound} sslmode=disable"), "-"),
    ] {
        assert_eq!(outcome(&postgres, options).await, expected);
    }

    // Here libpq would fall back to plain text.
    let without_mode = url(&postgres, &format!("user=either host=db.test {foreign}"));
    assert_says(&refusal(PostgresStore::new(without_mode)).await, "certificate");

    let store =
        || PostgresStore::new(url(&postgres, "user=either host=db.test sslmode=verify-full"));
    open(store().root_certificates(files.read("authority.crt"))).await.close().await.unwrap();
    assert_says(
        &refusal(store().root_certificates(files.read("stranger.crt"))).await,
        "certificate",
    );
}

#[tokio::test]
async fn a_server_without_tls_or_with_a_home_made_certificate_is_treated_as_in_libpq() {
    let files = Files::generate();
    let pinned = format!("user=either sslrootcert={}", files.path("self-signed.crt"));
    let postgres = files.server("self-signed", "ssl = off").await;
    assert_eq!(outcomes(&postgres, &format!("{pinned} host=localhost")).await, "fff---");

    let postgres =
        files.server("self-signed", "ssl = on\nssl_max_protocol_version = TLSv1.2").await;
    assert_eq!(outcomes(&postgres, &format!("{pinned} host=localhost")).await, "fftttt");
    assert_eq!(outcomes(&postgres, &format!("{pinned} host=db.test")).await, "ffttt-");

    let postgres = files.server("version-1", "ssl = on").await;
    assert_eq!(outcome(&postgres, "user=either host=localhost sslmode=require").await, "t");
}
