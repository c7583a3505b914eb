# Both programs are stripped already, and `doctor` compares the small one with the copy in the other.
%global debug_package %{nil}
%global __strip /bin/true

Name:           bootprefetch
Version:        0.1.0
Release:        1%{?dist}
Summary:        Makes Linux boot faster from a slow disk
License:        Apache-2.0
# packaging/build-source makes it, with the crates inside.
Source0:        %{name}-%{version}.tar.gz
BuildRequires:  cargo >= 1.89
BuildRequires:  gcc
BuildRequires:  glibc-static
Requires:       systemd

%description
Learns which parts of which files a boot reads, and on later boots reads
them early, in large requests and in disk order.

Run "bootprefetch install" to turn it on.

%prep
%setup -q

%build
cargo build --release --frozen

%install
DESTDIR=%{buildroot} packaging/install-files "${CARGO_TARGET_DIR:-target}/release/bootprefetch"

%preun
if [ "$1" -eq 0 ]; then
    bootprefetch uninstall >/dev/null || bootprefetch uninstall --no-rebuild >/dev/null || :
fi

%posttrans
# If bootprefetch is enabled, an upgrade refreshes the copy in the initramfs.
if [ -L /etc/systemd/system/sysinit.target.wants/bootprefetch.service ] || [ -f /etc/bootprefetch/rc ]; then
    bootprefetch install >/dev/null || :
fi

%files
%license LICENSE
/usr/bin/bootprefetch
/usr/lib/bootprefetch/
/usr/lib/dracut/modules.d/50bootprefetch/
/usr/lib/initcpio/
/usr/lib/systemd/system/bootprefetch*.service
/usr/libexec/bootprefetch/
/usr/share/bash-completion/completions/bootprefetch
/usr/share/doc/bootprefetch/
/usr/share/fish/vendor_completions.d/bootprefetch.fish
/usr/share/initramfs-tools/
/usr/share/man/man5/bootprefetch-config.5*
/usr/share/man/man8/bootprefetch.8*
/usr/share/zsh/site-functions/_bootprefetch
