# From the repository's root: docker build -f deploy/Dockerfile -t m2msched .
# BASE is any image with Python 3.11 to 3.14, and its venv module.
ARG BASE=python:3.11-slim
FROM ${BASE}

ENV PATH=/opt/m2msched/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /usr/src/m2msched

# The dependencies come first, so that a change to the source does not install them again.
# KubeRay needs EXTRA="ray[default]".
ARG EXTRA=""
COPY constraints.txt pyproject.toml ./
RUN python3 -m venv /opt/m2msched \
 && python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > needs.txt \
 && pip install -c constraints.txt -r needs.txt ${EXTRA}
COPY . .
RUN pip install --no-deps .

# A volume mounted on .ray takes its owner and mode from here. The bootstrap file is for KubeRay,
# which starts Ray itself: a head that finds it does not ask which cloud it runs in.
RUN useradd --uid 1000 --create-home m2msched \
 && install -d -o m2msched -m 700 /home/m2msched/.ray \
 && echo '{}' > /home/m2msched/ray_bootstrap_config.yaml
USER 1000
WORKDIR /home/m2msched

# Compile the solvers' kernels now, and not in each new container.
ENV NUMBA_CACHE_DIR=/home/m2msched/.cache/numba
RUN m2msched run smart-metering --backend local > /dev/null

ENTRYPOINT ["m2msched"]
CMD ["--help"]
