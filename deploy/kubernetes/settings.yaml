# The files under /run/secrets/slateblend come from the Secret `slateblend`, which you create.
apiVersion: v1
kind: ConfigMap
metadata:
  name: slateblend
data:
  SLATEBLEND_KAFKA_BROKERS: kafka.example:9093
  SLATEBLEND_KAFKA_USERNAME: slateblend
  SLATEBLEND_KAFKA_PASSWORD_FILE: /run/secrets/slateblend/kafka-password
  SLATEBLEND_REDIS_URL_FILE: /run/secrets/slateblend/redis-url
  SLATEBLEND_API_TOKEN_FILE: /run/secrets/slateblend/api-token
  # Keep this at or above the autoscalers' maxReplicas, so that every worker gets a partition.
  SLATEBLEND_TOPIC_PARTITIONS: "12"
