FROM python:3.11-slim AS build
WORKDIR /src
COPY requirements/runtime.txt requirements/dev.txt requirements/
RUN python -m venv /opt/bonusmalus
RUN /opt/bonusmalus/bin/pip install --no-cache-dir --requirement requirements/runtime.txt
COPY pyproject.toml README.md ./
COPY bonusmalus bonusmalus
COPY core core
COPY migrations migrations
COPY service service
# `--build-arg EXTRAS=[dask]` adds Dask, and `[formats]` more readers, at the versions that the tests pin.
ARG EXTRAS=""
RUN /opt/bonusmalus/bin/pip install --no-cache-dir --constraint requirements/dev.txt ".${EXTRAS}"

FROM python:3.11-slim
RUN useradd --uid 10001 --user-group --create-home bonusmalus && install -d -o 10001 -g 10001 -m 700 /data
COPY --from=build /opt/bonusmalus /opt/bonusmalus
ENV PATH=/opt/bonusmalus/bin:$PATH
ENV BONUSMALUS_DATABASE_URL=sqlite:////data/bonusmalus.db
ENV BONUSMALUS_FILES_URL=/data/files
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
# It refuses to start until a key exists: set BONUSMALUS_ADMIN_KEY.
CMD ["bonusmalus", "serve", "--host", "0.0.0.0", "--port", "8000"]
