FROM golang:1.26 AS build
WORKDIR /src
COPY go.* *.go ./
RUN CGO_ENABLED=0 go build -o /app/run .

FROM scratch
COPY --from=build /app /app
WORKDIR /app
USER 65532
CMD ["./run"]
