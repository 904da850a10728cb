//! An HTTP/1.1 client for servers on loopback, which keeps cookies as a browser does.

use std::{
    collections::BTreeMap,
    io,
    net::Ipv4Addr,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

/// Turns a server that never answers into an error.
const TIMEOUT: Duration = Duration::from_secs(60);

/// One browser talking to one port. Clones share the cookie jar.
///
/// Each request has a connection of its own and is sent once, never retried.
#[derive(Debug, Clone)]
pub struct Client {
    port: u16,
    jar: Arc<Mutex<BTreeMap<String, String>>>,
    headers: Vec<(String, String)>,
}

impl Client {
    /// A browser without cookies.
    pub fn new(port: u16) -> Self {
        Self { port, jar: Arc::default(), headers: Vec::new() }
    }

    /// The same browser, with the same jar, talking to another port.
    pub fn at(&self, port: u16) -> Self {
        Self { port, ..self.clone() }
    }

    /// Another browser that starts with a copy of this one's cookies.
    pub fn with_copied_cookies(&self) -> Self {
        Self { jar: Arc::new(Mutex::new(self.cookies())), ..self.clone() }
    }

    /// The same browser, adding a header to every request.
    pub fn with_header(&self, name: &str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.push((name.to_owned(), value.to_owned()));
        client
    }

    /// The port that it talks to.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The jar, by cookie name.
    pub fn cookies(&self) -> BTreeMap<String, String> {
        self.jar.lock().unwrap().clone()
    }

    /// Sends a `GET`; panics if no answer comes.
    pub async fn get(&self, path: &str) -> Response {
        self.send("GET", path, "").await
    }

    /// Sends a `PUT` of JSON; panics if no answer comes.
    pub async fn put(&self, path: &str, json: &str) -> Response {
        self.send("PUT", path, json).await
    }

    /// Sends an empty `POST`; panics if no answer comes.
    pub async fn post(&self, path: &str) -> Response {
        self.send("POST", path, "").await
    }

    /// Like [`try_send`](Self::try_send), but panics if no answer comes.
    pub async fn send(&self, method: &str, path: &str, body: &str) -> Response {
        let answer = self.try_send(method, path, body).await;
        answer.unwrap_or_else(|error| panic!("{method} {path}: {error}"))
    }

    /// Sends a request. A body is JSON unless a `Content-Type` header was added.
    pub async fn try_send(&self, method: &str, path: &str, body: &str) -> io::Result<Response> {
        let request = self.head(method, path, body) + body;
        let exchange = async {
            let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).await?;
            // A server may refuse a request and hang up before it has read all of it.
            let sent = stream.write_all(request.as_bytes()).await;
            let answer = Response::read(BufReader::new(stream), method == "HEAD").await;
            answer.map_err(|error| sent.err().unwrap_or(error))
        };
        let response = tokio::time::timeout(TIMEOUT, exchange).await??;
        self.receive(&response);
        Ok(response)
    }

    /// Takes the cookies of a response into the jar, as when it arrives late.
    pub fn receive(&self, response: &Response) {
        response.header_values("set-cookie").for_each(|line| self.store_cookie(line));
    }

    fn head(&self, method: &str, path: &str, body: &str) -> String {
        let mut lines = vec![
            format!("{method} {path} HTTP/1.1"),
            format!("Host: 127.0.0.1:{}", self.port),
            format!("Content-Length: {}", body.len()),
        ];
        let mut names = self.headers.iter().map(|(name, _)| name);
        if !body.is_empty() && !names.any(|name| name.eq_ignore_ascii_case("content-type")) {
            lines.push("Content-Type: application/json".to_owned());
        }
        lines.extend(self.own_headers().map(|(name, value)| format!("{name}: {value}")));
        lines.join("\r\n") + "\r\n\r\n"
    }

    /// The cookies, and then the headers that were added.
    pub fn own_headers(&self) -> impl Iterator<Item = (String, String)> {
        let cookies: Vec<String> =
            (self.cookies().iter()).map(|(name, value)| format!("{name}={value}")).collect();
        let cookie = (!cookies.is_empty()).then(|| ("Cookie".to_owned(), cookies.join("; ")));
        cookie.into_iter().chain(self.headers.iter().cloned())
    }

    fn store_cookie(&self, line: &str) {
        let mut parts = line.split(';').map(str::trim);
        let pair = parts.next().and_then(|pair| pair.split_once('='));
        let (name, value) = pair.expect("a Set-Cookie header starts with name=value");
        let mut jar = self.jar.lock().unwrap();
        if parts.any(|part| part.eq_ignore_ascii_case("max-age=0")) {
            jar.remove(name);
        } else {
            jar.insert(name.to_owned(), value.to_owned());
        }
    }
}

/// A complete answer.
#[derive(Debug, Clone)]
pub struct Response {
    /// The status code.
    pub status: u16,
    /// The headers in the order sent, with names in lower case.
    pub headers: Vec<(String, String)>,
    /// The body, with anything that is not UTF-8 replaced.
    pub body: String,
}

impl Response {
    /// The first header of that name.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.header_values(name).next()
    }

    /// Every header of that name.
    pub fn header_values(&self, name: &str) -> impl Iterator<Item = &str> {
        (self.headers.iter())
            .filter(move |(held, _)| held.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    /// The body as JSON; panics if it is not.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        match serde_json::from_str(&self.body) {
            Ok(value) => value,
            Err(error) => panic!("{error} in {self:?}"),
        }
    }

    /// Asserts the status.
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{self:?}");
        self
    }

    async fn read(mut stream: BufReader<TcpStream>, head_only: bool) -> io::Result<Self> {
        let status_line = read_line(&mut stream).await?;
        let code = status_line.split(' ').nth(1).unwrap_or_default();
        let mut response = Self {
            status: code.parse().map_err(io::Error::other)?,
            headers: Vec::new(),
            body: String::new(),
        };
        while let Some((name, value)) = read_line(&mut stream).await?.split_once(':') {
            let header = (name.to_ascii_lowercase(), value.trim().to_owned());
            response.headers.push(header);
        }
        if head_only || matches!(response.status, 101 | 204 | 304) {
            return Ok(response);
        }
        let mut body = Vec::new();
        if let Some(length) = response.header("content-length") {
            body.resize(length.parse().map_err(io::Error::other)?, 0);
            stream.read_exact(&mut body).await?;
        } else if response.header("transfer-encoding") == Some("chunked") {
            while read_chunk(&mut stream, &mut body).await? > 0 {}
        } else {
            stream.read_to_end(&mut body).await?;
        }
        response.body = String::from_utf8_lossy(&body).into_owned();
        Ok(response)
    }
}

async fn read_line(stream: &mut BufReader<TcpStream>) -> io::Result<String> {
    let mut line = String::new();
    stream.read_line(&mut line).await?;
    match line.strip_suffix("\r\n") {
        Some(whole) => Ok(whole.to_owned()),
        None => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

async fn read_chunk(stream: &mut BufReader<TcpStream>, body: &mut Vec<u8>) -> io::Result<usize> {
    let size = usize::from_str_radix(&read_line(stream).await?, 16).map_err(io::Error::other)?;
    let start = body.len();
    body.resize(start + size, 0);
    stream.read_exact(&mut body[start..]).await?;
    read_line(stream).await?;
    Ok(size)
}
