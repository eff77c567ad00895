# Read by packaging/build, from a staging folder that holds the sources named here.
name: davfs
arch: ${ARCH}
version: ${VERSION}
maintainer: ${MAINTAINER}
section: utils
description: |-
  Mount a WebDAV server as a folder
  A save returns once the server holds it, or with the reason why not.
  Takes over from davfs2, whose fstab lines, secrets and configuration it reads.
depends: [fuse3]
recommends: [ca-certificates]
provides: [davfs2]
replaces: [davfs2]

# Nothing is shipped in /etc/davfs2, so the files there stay as they are, without a question.
contents:
  - {src: davfs, dst: /usr/bin/davfs, file_info: {mode: 0755}}
  - {src: ../bin/davfs, dst: /usr/sbin/mount.davfs, type: symlink}
  - {src: ../bin/davfs, dst: /usr/sbin/mount.fuse.davfs, type: symlink}
  - {src: ../bin/davfs, dst: /usr/sbin/umount.davfs, type: symlink}
  - {src: ../bin/davfs, dst: /usr/sbin/umount.fuse.davfs, type: symlink}
  - {src: davfs.1.gz, dst: /usr/share/man/man1/davfs.1.gz}
  - {src: ../man1/davfs.1.gz, dst: /usr/share/man/man8/mount.davfs.8.gz, type: symlink}
  - {src: ../man1/davfs.1.gz, dst: /usr/share/man/man8/umount.davfs.8.gz, type: symlink}
  - {src: ../man1/davfs.1.gz, dst: /usr/share/man/man8/mount.fuse.davfs.8.gz, type: symlink}
  - {src: ../man1/davfs.1.gz, dst: /usr/share/man/man8/umount.fuse.davfs.8.gz, type: symlink}
  - {src: ../man1/davfs.1.gz, dst: /usr/share/man/man5/davfs2.conf.5.gz, type: symlink}
  - {src: completion.bash, dst: /usr/share/bash-completion/completions/davfs}
  - {src: completion.fish, dst: /usr/share/fish/vendor_completions.d/davfs.fish}
  - {src: completion.zsh, dst: /usr/share/zsh/vendor-completions/_davfs, packager: deb}
  - {src: completion.zsh, dst: /usr/share/zsh/site-functions/_davfs, packager: rpm}
  - {src: doc, dst: /usr/share/doc/davfs, type: tree}
  - {src: changelog.gz, dst: "/usr/share/doc/davfs/${CHANGELOG}", expand: true, packager: deb}
  - {src: lintian-overrides, dst: /usr/share/lintian/overrides/davfs, packager: deb}

overrides:
  deb:
    conflicts: [davfs2]
    scripts:
      preinstall: deb-preinst.sh
      postinstall: deb-postinst.sh
      postremove: deb-postrm.sh

rpm:
  scripts:
    posttrans: rpm-posttrans.sh
