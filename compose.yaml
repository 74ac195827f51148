# Put a password in a file, then start it:
#   openssl rand -hex 24 > password.txt
#   docker compose up --detach
services:
  keylatch:
    build: .
    ports:
      - "127.0.0.1:6379:6379"
    environment:
      KEYLATCH_REQUIREPASS_FILE: /run/secrets/password
      KEYLATCH_APPENDONLY: "yes"
    secrets:
      - password
    volumes:
      - data:/data
    restart: unless-stopped
    # The time that it gets to save its data.
    stop_grace_period: 1m

secrets:
  password:
    file: password.txt

volumes:
  data:
