<Server port="-1">
  <Service name="Catalina">
    <Connector address="127.0.0.1" port="{{.Port}}"/>
    <Engine name="Catalina" defaultHost="localhost">
      <Host name="localhost" appBase="." autoDeploy="false" deployOnStartup="false">
        <Context path="/dav" docBase="{{.Data}}" defaultWebXml="{{.State}}/tomcat-web.xml">
          <JarScanner scanClassPath="false"/>
        </Context>
      </Host>
    </Engine>
  </Service>
</Server>
