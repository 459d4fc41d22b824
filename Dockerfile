FROM python:3.11-slim

WORKDIR /opt/raybary
COPY pyproject.toml README.md ./
COPY raybary raybary
# For more, as in: docker build --build-arg EXTRAS=bambi,arviz
ARG EXTRAS=""
# deploy/rayjob.yaml names the same version of Ray.
RUN pip install --no-cache-dir "/opt/raybary[s3,netcdf,zarr,numpyro,stan${EXTRAS:+,$EXTRAS}]" "ray==2.61.0" \
    && useradd --create-home --uid 1000 raybary \
    && chmod 755 /home/raybary

USER 1000
WORKDIR /home/raybary
# With --user, any id must find the kernels and Ray's settings. With --read-only, it must still have /tmp.
ENV HOME=/home/raybary \
    RAYBARY_CACHE_DIR=/home/raybary/kernels \
    RAYBARY_CONTAINER=1 \
    MPLCONFIGDIR=/tmp/matplotlib \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=disabled
# Without this file, a Ray head asks cloud metadata addresses which cloud it is on.
RUN echo "{}" > ray_bootstrap_config.yaml \
    && python -c "from raybary.optimal_transport.ascent import compile_kernels; compile_kernels()"
COPY examples/randhie/subsets /opt/raybary/subsets
COPY examples/randhie/data /opt/raybary/data
COPY examples/randhie/numpyro_model.py /opt/raybary/
VOLUME /tmp

ENTRYPOINT ["raybary"]
CMD ["--help"]
