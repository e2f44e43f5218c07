# From the repository's root: docker build -f deploy/Dockerfile -t dagu-py .
FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY cli cli
COPY common common
COPY coordinator coordinator
COPY worker worker
RUN python -m venv /opt/dagu && /opt/dagu/bin/pip install --no-cache-dir --constraint constraints.txt '.[all]'

FROM python:3.11-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates git openssh-client tini \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 dagu \
    && useradd --uid 10001 --gid 10001 --home-dir /var/lib/dagu --create-home dagu
COPY --from=build /opt/dagu /opt/dagu
ENV PATH=/opt/dagu/bin:$PATH
ENV DAGU_HOME=/var/lib/dagu
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/dagu
EXPOSE 8080 50055
# tini reaps the processes that steps leave behind, and passes signals to dagu alone.
ENTRYPOINT ["tini", "--", "dagu"]
CMD ["start-all", "--host=0.0.0.0"]
