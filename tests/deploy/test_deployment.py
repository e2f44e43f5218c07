"""Manifests, the image and the units, checked against the schemas and against the program itself."""

import json
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import httpx
import kubernetes_validate
import pytest
import trustme
import typer.main
import yaml

from dagu_cli.main import build_app, normalize
from dagu_cli.options import configure
from dagu_common.config import Config
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.addresses import is_loopback
from dagu_worker.engine.run_mail import DEADLINE_SECONDS
from tests.support.site import DAGU
from tests.support.waiting import free_port, is_listening, wait_for

ROOT = Path(__file__).parents[2]
K8S = ROOT / "deploy/k8s"
KUBECTL = Path(DAGU).with_name("kubectl")


def render(directory):
    return list(yaml.safe_load_all(subprocess.check_output([KUBECTL, "kustomize", directory])))


def render_both_overlays():
    """By the edit that the manual describes."""
    with tempfile.TemporaryDirectory() as folder:
        overlay = shutil.copytree(K8S, Path(folder, "k8s")) / "overlays/high-availability"
        plan = overlay / "kustomization.yaml"
        plan.write_text(plan.read_text().replace("../../base", "../mutual-tls"))
        return render(overlay)


VARIANTS = {
    "base": render(K8S),
    **{path.name: render(path) for path in sorted((K8S / "overlays").iterdir())},
    "both": render_both_overlays(),
}
DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()
CLEAN_UP_SECONDS = 5 + DEADLINE_SECONDS + 5  # Stopping steps, mail, and the last reports.
KNOWN_VARIABLES = {"DAGU_HOME", *(name for setting in Config.settings() for name in setting.variables)}
every_variant = pytest.mark.parametrize("objects", VARIANTS.values(), ids=VARIANTS)
every_unit = pytest.mark.parametrize(
    "path", sorted((ROOT / "deploy/systemd").glob("*.service")), ids=lambda path: path.name
)


def of_kind(objects, kind):
    return {each["metadata"]["name"]: each for each in objects if each["kind"] == kind}


def pods(objects):
    """Each Deployment's name, pod spec and only container."""
    for name, deployment in of_kind(objects, "Deployment").items():
        pod = deployment["spec"]["template"]["spec"]
        (container,) = pod["containers"]
        yield name, pod, container


def environment(container):
    """What a cluster would look up is stood in for by the place that it would look."""

    def place(source):
        (reference,) = source.values()
        return reference.get("fieldPath") or "{name}-{key}".format(**reference)

    return {each["name"]: each.get("value") or place(each["valueFrom"]) for each in container["env"]}


def settings(arguments, variables, home):
    """What the real parser makes of a command line and an environment."""
    assert {name for name in variables if name.startswith("DAGU_")} <= KNOWN_VARIABLES
    name, *rest = normalize(list(arguments))
    command = typer.main.get_command(build_app(name)).commands[name]
    config = configure(command.make_context(name, rest).params, {**variables, "DAGU_HOME": str(home)})
    assert not config.warnings
    return config


def instruction(name):
    return re.findall(rf"^{name} (.*)", DOCKERFILE, re.MULTILINE)


@pytest.mark.parametrize("version", ["1.31", pytest.param("1.37", marks=pytest.mark.long)])
def test_every_object_is_strictly_valid(version):
    distinct = {json.dumps(each): each for objects in VARIANTS.values() for each in objects}
    for each in distinct.values():
        assert kubernetes_validate.validate(each, version, strict=True) == version
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate({**VARIANTS["base"][0], "sepc": {}}, version, strict=True)


@every_variant
def test_every_selector_picks_its_own_pods_and_no_others(objects):
    deployments = of_kind(objects, "Deployment")

    def picked(selector):
        labels = {name: each["spec"]["template"]["metadata"]["labels"] for name, each in deployments.items()}
        return [
            name for name in labels if selector.get("matchLabels", selector).items() <= labels[name].items()
        ]

    for each in objects:
        if each["kind"] in ("Deployment", "Service", "PodDisruptionBudget"):
            assert picked(each["spec"]["selector"]) == [each["metadata"]["name"]]
    for name, pod, _ in pods(objects):
        assert all(
            picked(each["labelSelector"]) == [name] for each in pod.get("topologySpreadConstraints", ())
        )


@every_variant
def test_volumes_exist_and_workers_share_none(objects):
    claims, manual = [], (ROOT / "docs/deployment.md").read_text()
    for _, pod, container in pods(objects):
        assert [each["name"] for each in container["volumeMounts"]] == [
            each["name"] for each in pod["volumes"]
        ]
        for volume in pod["volumes"]:
            assert container["args"][0] != "worker" or volume.keys() & {"emptyDir", "secret"}
            assert "configMap" not in volume or volume["configMap"]["name"] in of_kind(objects, "ConfigMap")
            assert "secret" not in volume or volume["secret"]["secretName"] in manual
            claims += (
                [volume["persistentVolumeClaim"]["claimName"]] if "persistentVolumeClaim" in volume else []
            )
        secrets = (each["valueFrom"].get("secretKeyRef") for each in container["env"] if "valueFrom" in each)
        for secret in filter(None, secrets):
            assert re.search(rf"secret generic {secret['name']} .*={secret['key']}=", manual)
    assert claims == list(of_kind(objects, "PersistentVolumeClaim"))


@every_variant
def test_containers_are_configured_as_their_pods_expect(objects, tmp_path):
    service = of_kind(objects, "Service")["dagu-coordinator"]["spec"]["ports"]
    configs = []
    for name, pod, container in pods(objects):
        configs.append(config := settings(container["args"], environment(container), tmp_path))
        ports = {each["name"]: each["containerPort"] for each in container["ports"]}
        mounts = [each["mountPath"] for each in container["volumeMounts"]]
        assert pod["enableServiceLinks"] is False
        assert "command" not in container, "it would replace the init process"
        assert pod["terminationGracePeriodSeconds"] >= config.drain_timeout / 1000 + CLEAN_UP_SECONDS
        assert instruction("USER") == ["{runAsUser}:{runAsGroup}".format(**pod["securityContext"])]
        assert "/tmp" in mounts and any(f"DAGU_HOME={each}" in instruction("ENV") for each in mounts)
        for path in filter(None, (config.peer_cert_file, config.peer_key_file, config.peer_ca_file)):
            assert str(Path(path).parent) in mounts
        probes = [container[f"{kind}Probe"]["httpGet"] for kind in ("startup", "readiness", "liveness")]
        assert probes == [probes[0]] * 3
        if name == "dagu-coordinator":
            assert ports == {"http": config.port, "grpc": config.coordinator_port}
            assert ports.keys() == {each["targetPort"] for each in service}
            assert not is_loopback(config.host) and not is_loopback(config.coordinator_host)
            assert config.auth_username and config.auth_password and not config.headless
            assert config.execution_mode == "distributed" and config.dags_dir in mounts
            replicas = of_kind(objects, "Deployment")[name]["spec"]["replicas"]
            assert (replicas > 1) == bool(config.store_url) != bool(of_kind(objects, "PersistentVolumeClaim"))
        else:
            assert ports == {"health": config.worker_health_port} and not is_loopback(config.health_host)
            grpc = next(each["port"] for each in service if each["targetPort"] == "grpc")
            assert config.worker_coordinators == (f"dagu-coordinator:{grpc}",)
    assert len({(each.peer_token, each.peer_tls, each.peer_ca_file) for each in configs}) == 1
    assert configs[0].peer_token


@every_variant
def test_no_service_ties_a_worker_to_one_coordinator(objects):
    """The pod of a vanished node stays in its Service for longer than the stale threshold."""
    assert [each["spec"].get("sessionAffinity") for each in of_kind(objects, "Service").values()] == [None]


def test_a_changed_config_map_is_noticed(site):
    """The kubelet writes a new folder and turns one link to it. The links of the files stay as they are."""

    def publish(word):
        (site.dags / f"..{word}").mkdir()
        (site.dags / f"..{word}/job.yaml").write_text(f"steps: [{{id: say, run: echo {word}}}]")
        (site.dags / "..next").symlink_to(f"..{word}")
        (site.dags / "..next").rename(site.dags / "..data")

    publish("old")
    (site.dags / "job.yaml").symlink_to("..data/job.yaml")
    scheduler = site.scheduler()
    assert "count=1" in scheduler.log
    publish("newer")
    scheduler.wait_for_log("DAG changed")


def test_the_image_starts_under_an_init_and_is_built_from_files_that_it_is_given(tmp_path):
    assert json.loads(instruction("ENTRYPOINT")[0]) == ["tini", "--", "dagu"]
    variables = dict(each.split("=", 1) for each in instruction("ENV"))
    config = settings(json.loads(instruction("CMD")[0]), variables, tmp_path)
    assert instruction("EXPOSE") == [f"{config.port} {config.coordinator_port}"]
    copied = {name for line in instruction("COPY") if "--from" not in line for name in line.split()[:-1]}
    assert copied == set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert all((ROOT / name).exists() for name in copied)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
@every_unit
def test_systemd_finds_no_fault_in_a_unit(path, tmp_path):
    (copy := tmp_path / path.name).write_text(path.read_text().replace("/opt/dagu/bin/dagu", DAGU))
    result = subprocess.run(["systemd-analyze", "verify", copy], capture_output=True, text=True, check=True)
    assert path.name not in result.stdout + result.stderr  # An unknown key is only a warning.


@every_unit
def test_a_unit_parses_and_lets_its_runs_drain(path, tmp_path):
    pairs = re.findall(r"^(\w+)=(.*)", path.read_text(), re.MULTILINE)
    unit, variables = dict(pairs), dict(text.split("=", 1) for key, text in pairs if key == "Environment")
    config = settings(shlex.split(unit["ExecStart"])[1:], variables, tmp_path)
    assert unit["KillMode"] == "mixed"
    assert int(unit["TimeoutStopSec"]) >= config.drain_timeout / 1000 + CLEAN_UP_SECONDS
    assert variables["DAGU_HOME"] == f"/var/lib/{unit['StateDirectory']}"


def test_the_mutual_tls_containers_pass_their_probes_and_run_the_example(site):
    """The containers' own arguments, with loopback and temporary folders in place of a cluster's."""
    containers = {name: container for name, _, container in pods(VARIANTS["mutual-tls"])}
    authority, ports = trustme.CA(), {"http": free_port(), "health": free_port()}
    for file, text in of_kind(VARIANTS["mutual-tls"], "ConfigMap")["dagu-dags"]["data"].items():
        (site.dags / file).write_text(text)

    def start(name, *more):
        container, tls, leaf = containers[name], site.root / name, authority.issue_cert("dagu-coordinator")
        tls.mkdir()
        authority.cert_pem.write_to_path(tls / "ca.crt")
        leaf.cert_chain_pems[0].write_to_path(tls / "tls.crt")
        leaf.private_key_pem.write_to_path(tls / "tls.key")
        line = shlex.join(container["args"]).replace("0.0.0.0", "127.0.0.1")
        line = line.replace("/etc/dagu/tls", str(tls)).replace("/etc/dagu/dags", str(site.dags))
        line = line.replace("dagu-coordinator:50055", f"127.0.0.1:{site.grpc_port}")
        service = site.spawn(*shlex.split(line), *more, env=environment(container))
        probe = container["readinessProbe"]["httpGet"]
        port = ports[probe["port"]]
        wait_for(lambda: is_listening(port) or service.process.poll() is not None)
        assert service.process.poll() is None, service.log
        # A probe has no credentials, and names the pod by its address.
        wait_for(lambda: get(port, probe["path"], headers={"Host": f"10.1.2.3:{port}"}) == 200, what=probe)

    def get(port, path, **options):
        url = f"http://127.0.0.1:{port}{path}"
        return httpx.get(
            url, trust_env=False, verify=False, timeout=60, follow_redirects=True, **options
        ).status_code

    start("dagu-coordinator", f"--port={ports['http']}", f"--coordinator.port={site.grpc_port}")
    start("dagu-worker", f"--worker.health-port={ports['health']}", "--peer.server-name=dagu-coordinator")
    assert site.finished("hello", site.enqueue("hello")).status.state == pb.SUCCEEDED
    assert [each.labels for each in site.workers().values()] == [{"size": "small"}]
    assert get(ports["http"], "/") == 401
    assert get(ports["http"], "/", auth=("dagu-web-username", "dagu-web-password")) == 200
