# UNTRIED: this file has not been built. From the checkout's root:
#   docker build -f deploy/Dockerfile -t realscene .
FROM python:3.11-slim-bookworm

# A font for Chinese labels, and what rasterio's wheel expects of the system.
RUN apt-get update \
    && apt-get install -y --no-install-recommends fonts-wqy-microhei libexpat1 \
    && rm -rf /var/lib/apt/lists/*

COPY . /tmp/realscene
RUN pip install --no-cache-dir --constraint /tmp/realscene/constraints.txt /tmp/realscene \
    && rm -rf /tmp/realscene \
    && useradd --system --uid 900 realscene \
    && install -d -o realscene /srv/realscene

USER realscene
ENV REALSCENE_DATA_DIR=/srv/realscene
VOLUME /srv/realscene
EXPOSE 8090
ENTRYPOINT ["realscene"]
CMD ["serve", "--host", "0.0.0.0"]
