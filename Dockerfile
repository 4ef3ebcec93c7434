FROM python:3.11-slim-bookworm AS build
# cpu; cuda, for the torch that the package index serves on Linux; or one CUDA release, such as cu126.
ARG TORCH_BACKEND=cpu
# Bytecode is compiled now because the running container cannot write any.
ENV UV_COMPILE_BYTECODE=1 UV_NO_CACHE=1 VIRTUAL_ENV=/opt/rvgal
WORKDIR /src

# Dependencies first, so that a change to the source does not download torch again.
COPY pyproject.toml constraints.txt ./
RUN python -m pip install --no-cache-dir --constraint constraints.txt uv \
    && python -m venv --without-pip "$VIRTUAL_ENV" \
    && if [ "$TORCH_BACKEND" != cuda ]; then export UV_TORCH_BACKEND="$TORCH_BACKEND"; fi \
    && uv pip install --constraint constraints.txt --requirement pyproject.toml --extra registry

COPY . .
RUN uv pip install --no-deps .

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --home-dir /tmp --no-create-home --shell /usr/sbin/nologin rvgal
COPY --from=build /opt/rvgal /opt/rvgal
ENV PATH="/opt/rvgal/bin:$PATH" PYTHONUNBUFFERED=1 RVGAL_METRICS_HOST=0.0.0.0
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /tmp
EXPOSE 9464
ENTRYPOINT ["rvgal"]
CMD ["--help"]
