"""A stand-in Keystone for tests, on loopback. Standard library only.

    python3 keystone.py PORT QUEUE_SERVICE_URL

Any user may log in to any project with the password "secret". Ids equal names. The users
"admin" and "zaqar" have the admin role, and the admin project is "admin". Tokens carry their own
contents, so they stay valid across restarts of this program. Trusts do not.

    POST /v3/auth/tokens         log in by password or token; project or trust scope
    GET|HEAD /v3/auth/tokens     validate X-Subject-Token (needs a valid X-Auth-Token)
    POST /v3/OS-TRUST/trusts     delegate, for trust+http subscriptions
    DELETE /v3/OS-TRUST/trusts/ID  as the trustor or an admin; the trust's tokens end with it
    POST /v2.0/tokens            log in by password as pyrax does; the catalog has a Cloud
                                 Queues endpoint
"""

import base64
import json
import sys
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self

Json = dict[str, Any]

PASSWORD = "secret"
REGION = "RegionOne"
DOMAIN = {"id": "default", "name": "Default"}
LIFETIME_S = 6 * 3600
ADMINS = ("admin", "zaqar")
ADMIN_PROJECT = "admin"
TRUSTS = "/v3/OS-TRUST/trusts"


def issue_token(user: str, project: str | None, trust_id: str | None = None) -> str:
    fields = {"user": user, "project": project, "trust": trust_id, "issued": time.time()}
    return base64.urlsafe_b64encode(json.dumps(fields).encode()).decode().rstrip("=")


def unpack(token: str | None) -> Json | None:
    """The fields of a token, or None if it is malformed or expired."""
    try:
        fields: Json = json.loads(base64.urlsafe_b64decode(f"{token or ''}==="))
        return fields if fields["issued"] + LIFETIME_S > time.time() else None
    except (TypeError, ValueError, KeyError):
        return None


def iso(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S.000000Z", time.gmtime(seconds))


def named(thing: dict[str, str]) -> str:
    return thing.get("id") or thing["name"]


def service(kind: str, name: str, url: str) -> Json:
    endpoints = [
        {
            "id": f"{name}-{interface}",
            "interface": interface,
            "region": REGION,
            "region_id": REGION,
            "url": url,
        }
        for interface in ("public", "internal", "admin")
    ]
    return {"id": name, "type": kind, "name": name, "endpoints": endpoints}


class Keystone(ThreadingHTTPServer):
    """Serves within a `with` block.

    `url` is known at once; `queues_url`, for the catalog, can be set later.
    """

    request_queue_size = 128

    def __init__(self, port: int = 0, queues_url: str = "") -> None:
        super().__init__(("127.0.0.1", port), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v3"
        self.queues_url = queues_url
        self.trusts: dict[str, Json] = {}

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    server: Keystone

    def reply(self, status: int, body: Json | None = None, token: str | None = None) -> None:
        data = json.dumps(
            body or {"error": {"code": status, "message": self.responses[status][0]}}
        ).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        if token:
            self.send_header("X-Subject-Token", token)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(data)

    def live(self, token: str | None) -> Json | None:
        """The fields of a token, unless it has ended by itself or with its trust."""
        fields = unpack(token)
        if fields and fields["trust"] and fields["trust"] not in self.server.trusts:
            return None
        return fields

    def reply_token(self, status: int, token: str | None) -> None:
        fields = self.live(token)
        if not fields:
            return self.reply(404)

        user = fields["user"]
        project = fields["project"]
        roles = ["member", "reader"] + (["admin", "service"] if user in ADMINS else [])
        body: Json = {
            "methods": ["password"],
            "audit_ids": ["stand-in"],
            "issued_at": iso(fields["issued"]),
            "expires_at": iso(fields["issued"] + LIFETIME_S),
            "user": {"id": user, "name": user, "domain": DOMAIN},
        }
        if project:
            body["project"] = {"id": project, "name": project, "domain": DOMAIN}
            body["roles"] = [{"id": role, "name": role} for role in roles]
            body["catalog"] = [
                service("identity", "keystone", self.server.url),
                service("messaging", "zaqar", self.server.queues_url),
            ]
        if fields["trust"]:
            body["OS-TRUST:trust"] = {"id": fields["trust"]}
        elif project:
            body["is_admin_project"] = project == ADMIN_PROJECT
        self.reply(status, {"token": body}, token)

    def log_in(self, auth: Json) -> None:
        identity = auth["identity"]
        scope = auth.get("scope")
        if "password" in identity:
            user = identity["password"]["user"]
            who: Json | None = {"user": named(user)} if user["password"] == PASSWORD else None
        else:
            who = unpack(identity["token"]["id"])

        if not who:
            return self.reply(401)
        if not isinstance(scope, dict):
            return self.reply_token(201, issue_token(who["user"], None))
        if "OS-TRUST:trust" in scope:
            return self.use_trust(who["user"], scope["OS-TRUST:trust"]["id"])
        self.reply_token(201, issue_token(who["user"], named(scope["project"])))

    def use_trust(self, user: str, trust_id: str) -> None:
        trust = self.server.trusts.get(trust_id)
        if not trust:
            return self.reply(404)
        if user != trust["trustee_user_id"]:
            return self.reply(403)
        acts_as = trust["trustor_user_id"] if trust["impersonation"] else user
        self.reply_token(201, issue_token(acts_as, trust["project_id"], trust_id))

    def make_trust(self, trust: Json) -> None:
        caller = self.live(self.headers["X-Auth-Token"])
        if not caller:
            return self.reply(401)
        if caller["user"] != trust["trustor_user_id"]:
            return self.reply(403)
        trust["id"] = uuid.uuid4().hex
        self.server.trusts[trust["id"]] = trust
        self.reply(201, {"trust": trust})

    def log_in_v2(self, auth: Json) -> None:
        user = auth["passwordCredentials"]["username"]
        project = auth["tenantId"]
        if auth["passwordCredentials"]["password"] != PASSWORD:
            return self.reply(401)

        endpoint = {
            "region": REGION,
            "tenantId": project,
            "publicURL": f"{self.server.queues_url}/v1/{project}",
        }
        access = {
            "token": {
                "id": issue_token(user, project),
                "expires": iso(time.time() + LIFETIME_S),
                "tenant": {"id": project, "name": project},
            },
            "user": {"id": user, "name": user, "roles": []},
            "serviceCatalog": [
                {"name": "cloudQueues", "type": "rax:queues", "endpoints": [endpoint]}
            ],
        }
        self.reply(200, {"access": access})

    def do_GET(self) -> None:
        path = self.path.partition("?")[0].rstrip("/")
        version = {
            "id": "v3.14",
            "status": "stable",
            "links": [{"rel": "self", "href": self.server.url + "/"}],
        }
        if path == "":
            self.reply(300, {"versions": {"values": [version]}})
        elif path == "/v3":
            self.reply(200, {"version": version})
        elif path != "/v3/auth/tokens":
            self.reply(404)
        elif not self.live(self.headers["X-Auth-Token"]):
            self.reply(401)
        else:
            self.reply_token(200, self.headers["X-Subject-Token"])

    do_HEAD = do_GET

    def do_POST(self) -> None:
        path = self.path.partition("?")[0]
        try:
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if path == "/v3/auth/tokens":
                self.log_in(body["auth"])
            elif path == "/v2.0/tokens":
                self.log_in_v2(body["auth"])
            elif path == TRUSTS:
                self.make_trust(body["trust"])
            else:
                self.reply(404)
        except (TypeError, ValueError, KeyError):
            self.reply(400)

    def do_DELETE(self) -> None:
        caller = self.live(self.headers["X-Auth-Token"])
        trust = self.server.trusts.get(self.path.removeprefix(f"{TRUSTS}/"))
        if not caller:
            self.reply(401)
        elif not trust:
            self.reply(404)
        elif caller["user"] not in (trust["trustor_user_id"], *ADMINS):
            self.reply(403)
        else:
            self.server.trusts.pop(trust["id"], None)
            self.send_response(204)
            self.end_headers()

    def log_message(self, format: str, *args: Any) -> None:
        pass


if __name__ == "__main__":
    with Keystone(int(sys.argv[1]), sys.argv[2]) as keystone:
        print(keystone.url, flush=True)
        threading.Event().wait()
