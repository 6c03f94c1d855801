"""Stands in for the scheduler, the kubelet and the volumes of Kubernetes, on Docker.

A pod becomes a container with the pod's user, variables and mounts, and a claim a volume that lasts
as long as that claim. There are no probes, no resource limits and no restarts.
"""

import base64
import json
import re
import subprocess
import threading
from pathlib import Path
from typing import Any

from support import run


class Kubelet:
    def __init__(self, name: str, image: str, work: Path) -> None:
        """`name` is that of a Docker network, and begins those of the containers and volumes."""
        self.name = name
        self.image = image
        self.work = work
        self.stopping = threading.Event()
        self.started: set[str] = set()

    def run_until_stopped(self) -> None:
        while not self.stopping.wait(0.5):
            items = json.loads(run("kubectl", "get", "pods,pvc,secrets", "-o", "json"))["items"]
            objects = {(item["kind"], item["metadata"]["name"]): item for item in items}
            for pod in (item for item in items if item["kind"] == "Pod"):
                if "deletionTimestamp" in pod["metadata"]:
                    self.end(pod)
                elif pod["metadata"]["uid"] not in self.started:
                    self.start(pod, objects)

    def container(self, pod_name: str) -> str:
        return f"{self.name}-{pod_name}"

    def start(self, pod: Any, objects: dict[tuple[str, str], Any]) -> None:
        name = pod["metadata"]["name"]
        spec = pod["spec"]
        (container,) = spec["containers"]

        sources = {}
        for volume in spec["volumes"]:
            if "secret" in volume:
                secret = objects["Secret", volume["secret"]["secretName"]]
                sources[volume["name"]] = str(self.write_secret(secret))
                continue
            claim_name = volume["persistentVolumeClaim"]["claimName"]
            claim = objects.get(("PersistentVolumeClaim", claim_name))
            # The scheduler leaves such a pod pending.
            if not claim or "deletionTimestamp" in claim["metadata"]:
                return
            sources[volume["name"]] = f"{self.name}-{claim['metadata']['uid']}"

        self.bind(name)
        user = spec["securityContext"]
        run(
            *("docker", "run", "--detach", "--read-only", "--cap-drop=ALL", "--dns=127.0.0.1"),
            f"--name={self.container(name)}",
            f"--network={self.name}",
            f"--network-alias={spec['hostname']}.{spec['subdomain']}",
            f"--user={user['runAsUser']}:{user['runAsGroup']}",
            *(f"--env={key}={value}" for key, value in variables(pod).items()),
            *(f"--volume={sources[m['name']]}:{m['mountPath']}" for m in container["volumeMounts"]),
            self.image,
            *container.get("args", []),
        )
        self.started.add(pod["metadata"]["uid"])
        running = json.dumps({"status": {"phase": "Running"}})
        run("kubectl", "patch", "pod", name, "--subresource=status", "--patch", running)

    def bind(self, pod_name: str) -> None:
        """Only a pod that has a machine protects its claim, and is given time to stop."""
        binding = {
            "apiVersion": "v1",
            "kind": "Binding",
            "metadata": {"name": pod_name},
            "target": {"kind": "Node", "name": "docker"},
        }
        file = self.work / "binding.json"
        file.write_text(json.dumps(binding))
        run("kubectl", "create", "--filename", file)

    def write_secret(self, secret: Any) -> Path:
        directory = self.work / str(secret["metadata"]["uid"])
        if not directory.exists():
            directory.mkdir()
            for name, contents in secret["data"].items():
                (directory / name).write_bytes(base64.b64decode(contents))
        return directory

    def end(self, pod: Any) -> None:
        name = pod["metadata"]["name"]
        grace_s = pod["metadata"]["deletionGracePeriodSeconds"]
        if pod["metadata"]["uid"] in self.started:
            run("docker", "stop", f"--time={grace_s}", self.container(name))
            run("docker", "rm", self.container(name))
        delete = ["kubectl", "delete", "pod", name, "--force", "--wait=false"]
        subprocess.run(delete, check=True, capture_output=True)

    def remove_all(self) -> None:
        mine = f"--filter=name={self.name}-"
        for container in run("docker", "ps", "--all", "--quiet", mine).split():
            run("docker", "rm", "--force", container)
        for volume in run("docker", "volume", "ls", "--quiet", mine).split():
            run("docker", "volume", "rm", volume)


def variables(pod: Any) -> dict[str, str]:
    """`$(NAME)` refers to an earlier one."""
    values: dict[str, str] = {}
    for variable in pod["spec"]["containers"][0]["env"]:
        if "value" in variable:
            value = re.sub(r"\$\((\w+)\)", lambda found: values[found[1]], variable["value"])
        else:
            path = variable["valueFrom"]["fieldRef"]["fieldPath"]
            label = path.removeprefix("metadata.labels['").removesuffix("']")
            value = pod["metadata"]["labels"][label]
        values[variable["name"]] = value
    return values
