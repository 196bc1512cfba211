FROM python:3.13-slim
ENV PYTHONUNBUFFERED=1
WORKDIR /app
COPY *.py ./
USER 65532
CMD ["python3", "app.py"]
