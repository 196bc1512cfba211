FROM node:24-slim
WORKDIR /app
COPY *.mjs ./
USER 65532
CMD ["node", "app.mjs"]
