// Throwaway certificates and a CONNECT proxy, for tests of TLS on loopback.
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { createServer as createSecureServer } from "node:https";
import { connect } from "node:net";
import { join } from "node:path";
import { tempDir } from "./cleanup.js";
import { listen } from "./ports.js";

const AUTHORITY_EXTENSIONS = "basicConstraints = critical, CA:TRUE\nkeyUsage = keyCertSign";

/**
 * Makes a private authority with openssl. `ca` is its certificate, and `issue()` returns a `{ cert, key }` that suits
 * a server or a client. All are PEM text. A `passphrase` encrypts the key, and is returned with it.
 */
export function createAuthority(authorityName = "Test authority") {
  const folder = tempDir("tls");
  const openssl = (...args) => execFileSync("openssl", args, { cwd: folder, stdio: "pipe", encoding: "utf8" });
  let serial = 0;

  function certify(name, extensions, signer) {
    const keyFile = `${++serial}.key`;
    const certFile = `${serial}.pem`;
    writeFileSync(join(folder, "extensions"), extensions);
    openssl("ecparam", "-name", "prime256v1", "-genkey", "-noout", "-out", keyFile);
    openssl("req", "-new", "-key", keyFile, "-subj", `/CN=${name}`, "-out", "request");
    const signing = signer ? ["-CA", signer.certFile, "-CAkey", signer.keyFile] : ["-signkey", keyFile];
    const terms = ["-sha256", "-days", "2", "-set_serial", String(serial), "-extfile", "extensions"];
    openssl("x509", "-req", "-in", "request", ...signing, ...terms, "-out", certFile);
    return { keyFile, certFile, cert: readFileSync(join(folder, certFile), "utf8") };
  }

  const authority = certify(authorityName, AUTHORITY_EXTENSIONS);
  return {
    ca: authority.cert,
    issue({ name = "localhost", altNames = "DNS:localhost, IP:127.0.0.1", passphrase } = {}) {
      const { keyFile, cert } = certify(name, `subjectAltName = ${altNames}`, authority);
      const protection = passphrase ? ["-v2", "aes-256-cbc", "-passout", `pass:${passphrase}`] : ["-nocrypt"];
      const key = openssl("pkcs8", "-topk8", "-in", keyFile, ...protection);
      return { cert, key, ...(passphrase && { passphrase }) };
    },
  };
}

/**
 * Starts a proxy that tunnels to loopback only. `tunnels` lists each CONNECT as `{ target, headers }`, refused ones too.
 * With `credentials`, as "user:password", it answers 407 to anyone else. With `tls`, the proxy itself speaks HTTPS.
 */
export async function startConnectProxy({ credentials, tls } = {}) {
  const tunnels = [];
  const sockets = new Set();
  const expected = credentials && `Basic ${Buffer.from(credentials).toString("base64")}`;
  const refuseRequest = (_, response) => response.writeHead(405).end();
  const server = tls ? createSecureServer(tls, refuseRequest) : createServer(refuseRequest);

  function own(socket) {
    sockets.add(socket);
    return socket.on("error", () => socket.destroy()).on("close", () => sockets.delete(socket));
  }

  server.on("connect", ({ url: target, headers }, client, head) => {
    tunnels.push({ target, headers });
    own(client);
    const refuse = (status) => void client.end(`HTTP/1.1 ${status}\r\nContent-Length: 0\r\n\r\n`);
    if (expected && headers["proxy-authorization"] !== expected) return refuse("407 Proxy Authentication Required");
    const port = /^(?:127\.0\.0\.1|localhost):(\d+)$/.exec(target)?.[1];
    if (!port) return refuse("403 Forbidden");
    const unreachable = () => refuse("502 Bad Gateway");
    const upstream = own(connect(Number(port), "127.0.0.1")).once("error", unreachable);
    client.on("close", () => upstream.destroy());
    upstream.on("connect", () => {
      upstream.off("error", unreachable).on("error", () => client.destroy());
      client.write("HTTP/1.1 200 Connection Established\r\n\r\n");
      upstream.write(head);
      client.pipe(upstream).pipe(client);
    });
  });

  const url = `${tls ? "https" : "http"}://127.0.0.1:${await listen(server)}`;
  function close() {
    for (const socket of sockets) socket.destroy();
    server.close().closeAllConnections();
  }
  return { url, tunnels, close };
}
