use std::{fs, path::PathBuf, process::Command};

use tempfile::TempDir;

/// A new authority, and a certificate from it that serves `127.0.0.1` as server and as client.
#[derive(Debug)]
pub struct Certificates(TempDir);

impl Certificates {
    /// Makes them with `openssl`.
    pub fn generate() -> Self {
        Self::naming("IP:127.0.0.1")
    }

    /// Like [`generate`](Self::generate), for another name, such as `DNS:cache.test`.
    pub fn naming(name: &str) -> Self {
        let made = Self(TempDir::new().expect("a temporary directory"));
        made.request("-subj /CN=authority -keyout authority.key -out authority.pem");
        made.request(&format!(
            "-subj /CN=leaf -keyout leaf.key -out leaf.pem -CA authority.pem -CAkey authority.key \
             -addext subjectAltName={name} -addext basicConstraints=CA:FALSE",
        ));
        made
    }

    /// The authority's certificate, as PEM.
    pub fn authority(&self) -> Vec<u8> {
        self.read("authority.pem")
    }

    /// The file that holds [`authority`](Self::authority).
    pub fn authority_file(&self) -> PathBuf {
        self.0.path().join("authority.pem")
    }

    /// The issued certificate, as PEM.
    pub fn certificate(&self) -> Vec<u8> {
        self.read("leaf.pem")
    }

    /// Its private key, as PEM.
    pub fn key(&self) -> Vec<u8> {
        self.read("leaf.key")
    }

    pub(super) fn server_config(&self, port: u16) -> String {
        let directory = self.0.path().display();
        format!(
            "port 0\ntls-port {port}\ntls-ca-cert-file \"{directory}/authority.pem\"\n\
             tls-cert-file \"{directory}/leaf.pem\"\ntls-key-file \"{directory}/leaf.key\""
        )
    }

    fn request(&self, arguments: &str) {
        let output = Command::new("openssl")
            .current_dir(&self.0)
            .args("req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256".split(' '))
            .args(arguments.split(' '))
            .output()
            .expect("these tests need `openssl`, version 3 or later, on the PATH");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).expect("openssl wrote the file")
    }
}
