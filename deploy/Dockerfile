# From the repository's root: docker build --file deploy/Dockerfile --tag tailrace .
FROM node:24-bookworm-slim AS build
WORKDIR /app
COPY package.json package-lock.json ./
COPY scripts/image-manifest.js scripts/build.js scripts/bundle.js scripts/
RUN node scripts/image-manifest.js && npm ci --ignore-scripts --no-audit --no-fund
COPY LICENSE .swcrc ./
COPY bin bin
COPY libs libs
COPY services services
RUN rm -r libs/local-stack \
  && node scripts/build.js \
  && npm prune --omit=dev --ignore-scripts --no-audit --no-fund \
  && rm -r libs services scripts .swcrc package-lock.json \
  && find node_modules -type f \( -name '*.map' -o -name '*.d.ts' -o -name '*.d.mts' -o -name '*.d.cts' \) -delete

FROM node:24-bookworm-slim
ENV NODE_ENV=production
COPY --from=build /app /app
RUN ln -s /app/bin/tailrace.js /usr/local/bin/tailrace
# Mount the config here as tailrace.yaml.
WORKDIR /etc/tailrace
USER 1000:1000
EXPOSE 8080
ENTRYPOINT ["node", "/app/bin/tailrace.js"]
CMD ["--help"]
