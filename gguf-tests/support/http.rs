//! Requests to a server that a test has started.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use serde_json::{Value, json};

use super::{Listening, Outcome};

pub const CHAT: &str = "POST /v1/chat/completions";

impl Listening {
    pub fn send(&self, route: &str, headers: &str, body: &[u8]) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        let host = if headers.contains("Host:") {
            String::new()
        } else {
            format!("Host: {}\r\n", self.address)
        };
        let head = format!(
            "{route} HTTP/1.1\r\n{host}{headers}Connection: close\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        // The server may answer before it has read all of a body that is too large.
        let _ = stream.write_all(&[head.as_bytes(), body].concat());
        stream
    }

    /// The whole reply, with its headers.
    pub fn raw(&self, route: &str, headers: &str, body: &[u8]) -> String {
        let mut reply = Vec::new();
        let _ = self.send(route, headers, body).read_to_end(&mut reply);
        String::from_utf8(reply).unwrap()
    }

    pub fn metric(&self, name: &str) -> f64 {
        let page = self.raw("GET /metrics", "", b"");
        page.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
            .unwrap()
            .parse()
            .unwrap()
    }

    /// Sends it a signal, and waits for its end.
    pub fn stop(&mut self, signal: &str) -> Outcome {
        let kill = format!("kill -{signal} {}", self.process.id());
        assert!(std::process::Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        let err = self.log.get_mut().unwrap().iter().collect::<Vec<_>>().join("\n");
        Outcome { code: self.process.wait().unwrap().code(), out: String::new(), err }
    }

    pub fn request(&self, route: &str, headers: &str, body: &[u8]) -> (u16, Value) {
        let reply = self.raw(route, headers, body);
        (
            reply[9..12].parse().unwrap(),
            serde_json::from_str(reply.split_once("\r\n\r\n").unwrap().1).unwrap(),
        )
    }

    pub fn post(&self, path: &str, body: &Value) -> (u16, Value) {
        self.request(&format!("POST {path}"), "", body.to_string().as_bytes())
    }

    /// The events of a streamed request.
    pub fn events(&self, route: &str, mut body: Value) -> Vec<Value> {
        body["stream"] = true.into();
        let reply = self.raw(route, "", body.to_string().as_bytes());
        reply
            .lines()
            .filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok())
            .collect()
    }

    pub fn chat(&self, body: &Value) -> (u16, Value) {
        self.request(CHAT, "", body.to_string().as_bytes())
    }
}

pub fn asking(text: &str, tokens: usize) -> Value {
    json!({"messages": [{"role": "user", "content": text}], "temperature": 0, "max_tokens": tokens, "ignore_eos": true})
}
