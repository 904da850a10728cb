//! Gives the options of a connection string their meaning, which is libpq's.
//!
//! Each option is obeyed or refused by name. No error shows a value.

use std::{fmt, net::IpAddr, path::Path, str::FromStr, time::Duration};

use tokio_postgres::{
    Config,
    config::{ChannelBinding, SslNegotiation, TargetSessionAttrs},
};

use super::{
    tls::{Mode, TlsSettings},
    url::{self, RawOptions},
};

const DEFAULT_PORT: u16 = 5432;
/// libpq would wait for ever, and so never reach the next host.
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Shorter than the time after which common gateways forget a silent connection.
const DEFAULT_KEEPALIVE_IDLE: Duration = Duration::from_secs(60);

pub(super) struct ConnectOptions {
    pub(super) servers: Vec<Server>,
    /// All that the driver needs except the server and the TLS mode.
    pub(super) driver: Config,
    pub(super) tls: TlsSettings,
    /// For each address, from the first packet to the end of the login.
    pub(super) connect_timeout: Duration,
}

pub(super) struct Server {
    /// A name, an address or the directory of a Unix socket.
    pub(super) host: String,
    /// Spares looking `host` up.
    pub(super) address: Option<IpAddr>,
    pub(super) port: u16,
}

impl Server {
    pub(super) fn is_socket(&self) -> bool {
        self.address.is_none() && self.host.starts_with('/')
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} port {}", self.host.escape_debug(), self.port)
    }
}

impl ConnectOptions {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let options = url::parse(text).map_err(String::from);
        let settings = options.and_then(|options| Self::read(Reader(options)));
        settings.map_err(|fault| format!("the PostgreSQL URL is unusable: {fault}"))
    }

    fn read(mut options: Reader) -> Result<Self, String> {
        let connect_timeout = options.number("connect_timeout")?.map(|seconds| match seconds {
            0 => Duration::MAX,
            seconds => Duration::from_secs(seconds),
        });
        let mut settings = Self {
            servers: read_servers(&mut options)?,
            driver: read_driver(&mut options)?,
            tls: read_tls(&mut options)?,
            connect_timeout: connect_timeout.unwrap_or(DEFAULT_CONNECT_TIMEOUT),
        };
        if settings.tls.is_direct {
            settings.driver.ssl_negotiation(SslNegotiation::Direct);
        }
        match options.0.into_keys().next() {
            Some(name) => Err(format!("the option `{name}` is unknown or not supported")),
            None => Ok(settings),
        }
    }
}

fn read_servers(options: &mut Reader) -> Result<Vec<Server>, String> {
    let hosts = options.list::<String>("host")?;
    let addresses = options.list::<IpAddr>("hostaddr")?;
    let ports = options.list::<u16>("port")?;
    let count = hosts.len().max(addresses.len()).max(1);
    if ![0, count].contains(&hosts.len()) || ![0, count].contains(&addresses.len()) {
        return Err("`host` and `hostaddr` must be lists of the same length".into());
    }
    if ![0, 1, count].contains(&ports.len()) {
        return Err("`port` must be one port, or one for each host".into());
    }
    let server = |place: usize| {
        let address = addresses.get(place).copied().flatten();
        let host = hosts.get(place).cloned().flatten().or(address.map(|ip| ip.to_string()));
        let port = ports.get(place).or(ports.first()).copied().flatten();
        let host = host.unwrap_or_else(|| default_host().into());
        Server { host, address, port: port.unwrap_or(DEFAULT_PORT) }
    };
    Ok((0..count).map(server).collect())
}

/// Where the packages of Linux distributions put the socket, or else PostgreSQL's own build.
fn default_host() -> &'static str {
    let directories = ["/var/run/postgresql", "/tmp"].into_iter();
    directories.filter(|_| cfg!(unix)).find(|path| Path::new(path).is_dir()).unwrap_or("localhost")
}

fn read_driver(options: &mut Reader) -> Result<Config, String> {
    let mut driver = Config::new();
    options.text("user").map(|user| driver.user(user));
    options.text("password").map(|password| driver.password(password));
    options.text("dbname").map(|name| driver.dbname(name));
    options.text("options").map(|flags| driver.options(flags));
    let name = options.text("application_name").or(options.text("fallback_application_name"));
    driver.application_name(name.as_deref().unwrap_or(env!("CARGO_PKG_NAME")));

    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    options.choice("channel_binding", &bindings)?.map(|binding| driver.channel_binding(binding));

    let mut span = |name, unit: fn(u64) -> Duration| {
        options.number(name).map(|count| count.filter(|count| *count > 0).map(unit))
    };
    let idle = span("keepalives_idle", Duration::from_secs)?;
    driver.keepalives_idle(idle.unwrap_or(DEFAULT_KEEPALIVE_IDLE));
    span("keepalives_interval", Duration::from_secs)?.map(|gap| driver.keepalives_interval(gap));
    span("tcp_user_timeout", Duration::from_millis)?.map(|limit| driver.tcp_user_timeout(limit));
    let probes = options.number("keepalives_count")?.filter(|count| *count > 0);
    probes.map(|count| driver.keepalives_retries(count));
    options.choice("keepalives", &SWITCH)?.map(|is_on| driver.keepalives(is_on));

    // The store always behaves as these values allow.
    options.choice("target_session_attrs", &[("any", ()), ("read-write", ()), ("primary", ())])?;
    options.choice("gssencmode", &[("disable", ()), ("prefer", ())])?;
    options
        .choice("client_encoding", &[("UTF8", ()), ("utf8", ()), ("UTF-8", ()), ("utf-8", ())])?;
    driver.target_session_attrs(TargetSessionAttrs::ReadWrite);
    Ok(driver)
}

fn read_tls(options: &mut Reader) -> Result<TlsSettings, String> {
    let modes = [
        ("disable", Mode::Disable),
        ("allow", Mode::Allow),
        ("prefer", Mode::Prefer),
        ("require", Mode::Require),
        ("verify-ca", Mode::VerifyCa),
        ("verify-full", Mode::VerifyFull),
    ];
    let jdbc_mode = options.choice("ssl", &[("true", Mode::Require)])?;
    let mode = options.choice("sslmode", &modes)?.or(jdbc_mode);
    let root_file = options.text("sslrootcert");
    let trusts_system = root_file.as_deref() == Some("system");
    let is_default_mode = mode.is_none();
    let mode = mode.unwrap_or(if trusts_system { Mode::VerifyFull } else { Mode::Prefer });
    if trusts_system && mode != Mode::VerifyFull {
        return Err("`sslrootcert=system` needs `sslmode=verify-full`".into());
    }
    let negotiations = [("postgres", false), ("direct", true)];
    let is_direct = options.choice("sslnegotiation", &negotiations)?.unwrap_or(false);
    if is_direct && mode < Mode::Require {
        return Err("`sslnegotiation=direct` needs `sslmode=require` or a stricter mode".into());
    }
    Ok(TlsSettings {
        mode,
        is_default_mode,
        trusts_system,
        root_file: root_file.filter(|_| !trusts_system),
        certificate_file: options.text("sslcert"),
        key_file: options.text("sslkey"),
        sends_name: options.choice("sslsni", &SWITCH)?.unwrap_or(true),
        is_direct,
    })
}

const SWITCH: [(&str, bool); 2] = [("0", false), ("1", true)];

/// Reading an option removes it, so those that are left are unknown.
struct Reader(RawOptions);

impl Reader {
    /// An empty value stands for the default.
    fn text(&mut self, name: &str) -> Option<String> {
        self.0.remove(name).filter(|value| !value.is_empty())
    }

    fn number<T: FromStr>(&mut self, name: &str) -> Result<Option<T>, String> {
        let number = self.text(name).map(|text| text.parse()).transpose();
        number.map_err(|_| format!("`{name}` must be a whole number, 0 or more"))
    }

    fn list<T: FromStr>(&mut self, name: &str) -> Result<Vec<Option<T>>, String> {
        let Some(text) = self.text(name) else { return Ok(Vec::new()) };
        let items =
            text.split(',').map(|item| (!item.is_empty()).then(|| item.parse()).transpose());
        items.collect::<Result<_, _>>().map_err(|_| format!("its `{name}` is malformed"))
    }

    fn choice<T: Copy>(&mut self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let Some(text) = self.text(name) else { return Ok(None) };
        let chosen = choices.iter().find(|(word, _)| *word == text);
        chosen.map(|(_, choice)| Some(*choice)).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            format!("`{name}` must be one of: {}", words.join(", "))
        })
    }
}
