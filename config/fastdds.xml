<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS with a shared-memory segment that holds whole images. The nodes load it by themselves; give it to
     a camera driver or a bag player with FASTDDS_DEFAULT_PROFILES_FILE (before Kilted, FASTRTPS_...).
     It names no peer and no multicast group, so ROS_AUTOMATIC_DISCOVERY_RANGE keeps its meaning.
     It overrules FASTDDS_BUILTIN_TRANSPORTS, so the nodes leave it out when that is set. -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_shared_memory</transport_id>
      <type>SHM</type>
      <maxMessageSize>8388608</maxMessageSize>
      <segment_size>41943040</segment_size>
      <port_queue_capacity>4096</port_queue_capacity>
    </transport_descriptor>
    <transport_descriptor>
      <transport_id>other_hosts</transport_id>
      <type>UDPv4</type>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="semidense_slam" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_shared_memory</transport_id>
        <transport_id>other_hosts</transport_id>
      </userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>
    </rtps>
  </participant>
</profiles>
